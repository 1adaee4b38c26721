# A key that is not here has the default of its field in the check's settings.
defaults:
  eos: {points: 11, volume_range: 0.1}
  rdf: {atoms: 150, melt_time: 5, time: 40, frame_interval: 20}
  vacancies: {size: 10}
  surfaces: {thickness: 12}
  stability: {atoms: 1000, time: 5}

protocols:
  fast:
    description: A first look, in seconds.
    rdf: {atoms: 64, melt_time: 2, time: 20}
    vacancies: {size: 7}
    surfaces: {thickness: 8}
    stability: {atoms: 250, time: 2}
  balanced:
    description: A run that is long enough to show how much a reference scatters.
  paper:
    description: >-
      That of the GNEP paper: 180 atoms, melted at 2000 K, 20 ps of NVT at 1100 K, and the last 1000 frames.
      The paper gives neither the length of the melt nor the interval between frames.
    rdf: {atoms: 180, melt_temperature: 2000, melt_time: 10, temperature: 1100, time: 20, frames: 1000, frame_interval: 10}
