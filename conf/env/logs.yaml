name: logs  # Your own logs
path: null  # Their file
columns:  # The columns in each role, where their names do not say
  trajectory: null  # Which trajectory a row belongs to
  step: null  # The row's place in it
  state: null  # One column or several
  action: null  # What was done: one column or several
  reward: null  # What it earned
  next_state: null  # Where it led, if not to the next row
  proxy: null  # Noisy readings of the confounder
  confounder: null  # Its true value, on some rows
  posterior: null  # Your own posterior, for latent=given
  terminal: null  # Marks the end of an episode: one column or several, the reward's too
  timeout: null  # Marks an episode that was cut short
  censored: null  # Marks a row whose outcome was not seen; used only if named here
  weight: null  # How many trajectories each one stands for; used only if named here
  propensity: null  # The logged chance of the action taken; used only if named here
  cluster: null  # Trajectories with the same value are one draw; used only if named here
  stop: null  # When the row stops, so that horizons and discounts count time; used only if named here
actions: null  # A table with a row for each action: its name under action, and its features
categories: null  # Columns to read as categories
measurements: null  # Columns to read as measurements
