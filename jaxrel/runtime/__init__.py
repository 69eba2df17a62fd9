"""Where and how code runs: devices, compiling and its caches, microbatches, threads and clusters."""
