"""CUTEst beside L-BFGS-B. Run ``python -m benchmarks.cutest``; it resumes where it stopped."""
