"""The paper's tests and theorems, rerun. Each job is small and runs on one rank; the ranks share out the jobs."""
