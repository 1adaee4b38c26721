defaults:
  seeds: 4                  # a count, or a list of seeds
  max_concurrent: 2
  one_job: true
  refit: true
  distil: true
  validation_fraction: 0.1
  split_seed: 1
  device: auto
  parameters: {}            # gnep.in keywords; those left out are chosen, or take the trainer's defaults
  options: {}               # metadata.options of each job
protocols:
  fast:
    description: Two short fits of a model that is guessed from the data, for a first look at it.
    seeds: 2
    distil: false
    parameters: {architecture: auto, search_effort: 0, epoch: 30}
  balanced:
    description: A search for the model, four fits of it, and one student of all four.
    parameters: {architecture: auto}
  paper:
    description: Four fits with the recipe of the GNEP paper (Adam, one frame in a batch).
    one_job: false
    refit: false
    distil: false
    parameters: {recipe: paper, epoch: 100}
