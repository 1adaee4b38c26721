defaults:
  seeds: 4                  # a count, or a list of seeds
  max_concurrent: 2
  validation_fraction: 0.1
  split_seed: 1
  device: auto
  parameters: {}            # gnep.in keywords; those left out take the trainer's defaults
  options: {}               # metadata.options of each job
protocols:
  fast:
    description: Two short fits, for a first look at the data.
    seeds: 2
    parameters: {epoch: 30}
  balanced:
    description: Four fits with the trainer's defaults.
  paper:
    description: Four fits with the recipe of the GNEP paper (Adam, one frame in a batch).
    parameters: {recipe: paper, epoch: 100}
