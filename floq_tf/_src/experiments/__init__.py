"""Many runs: sweeps, reports and the benchmark."""
