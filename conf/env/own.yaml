name: own  # Your own world. Any other env.KEY is passed to it
_target_: null  # Its class, as module.Name
