# With --multirun, each job gets a numbered folder under `out`, and Hydra adds no logs of its own.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

hydra:
  output_subdir: null
  job:
    chdir: false
    env_set:
      OMP_NUM_THREADS: "1"
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
