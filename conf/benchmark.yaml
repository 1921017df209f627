# Measure the figures in the docs.
# torchope benchmark seeds=3
suite: null  # A suite or a [list] of them (default: all)
seeds: null  # Seeds for each figure (default: the suite's own)
cases: null  # A case or a [list] of them, in the suites that have cases (default: all)
kernel: false  # Run those suites with ratio=kernel, which is quicker
out: null  # The folder to write (default: one under outputs/)
