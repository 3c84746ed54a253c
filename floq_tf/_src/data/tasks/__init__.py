"""Which data and which environment. OGBench's files and recipes."""
