"""Work built on the estimator: observability, fitting, diagnosis and batches."""
