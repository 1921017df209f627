# Every experiment, each in a folder of its own.
defaults:
  - modelwin@parts.modelwin
  - modelwin_alpha@parts.modelwin_alpha
  - modelwin_noise@parts.modelwin_noise
  - gridworld@parts.gridworld
  - gridworld_alpha@parts.gridworld_alpha
  - gridworld_noise@parts.gridworld_noise
  - gridworld_overlap@parts.gridworld_overlap
  - ward@parts.ward
  - _self_

repetitions: null  # Unless null, it takes the place of each part's own
neural_repetitions: null  # The same for the neural path
