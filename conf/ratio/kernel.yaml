defaults:
  - game  # The same moment. Its steps are accepted and not used
  - _self_

name: kernel  # The ratio d comes from a closed form
