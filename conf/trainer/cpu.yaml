accelerator: cpu  # cpu, cuda or auto
devices: 1  # Processes or GPUs on each machine
num_nodes: 1  # Machines
strategy: auto  # auto, ddp or ddp_find_unused_parameters_true
callbacks: null  # Your own Lightning callbacks, each by _target_
logger: null  # Your own Lightning logger, or a list of them, each by _target_
