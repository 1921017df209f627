name: neural  # A latent model learns the posterior from the logs
outcome_proxies: []  # Proxies that may have an effect of their own on the reward or the next state
action_proxies: []  # Proxies that may have an effect of their own on the action
# With auto, held-out trajectories make the choice. Every key from lasts on also takes true or false.
kind: auto  # discrete or continuous
levels: auto  # How many values a discrete confounder takes
lasts: auto  # It depends on its own last value; trait if it never changes within a trajectory
follows_state: auto  # Its chances depend on the state
follows_action: auto  # It depends on the last action
proxies_read_state: auto  # The proxies depend on the state as well as on the confounder
proxies_sway: auto  # The action depends on the proxies
proxies_share_errors: auto  # The proxies go together beyond what the confounder explains
proxies_copied: auto  # A proxy that repeats its last value is a copy, and no new reading
reward_follows_move: auto  # The reward depends on the next state
steps: null  # Training steps of the latent model (default: chosen from the logs)
