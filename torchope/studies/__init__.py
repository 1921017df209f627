"""The paper's experiments and the benchmarks: clients of the library, which only their commands load."""
