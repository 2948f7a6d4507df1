"""The state-space model, whitening, the change scan, the joint fit and the posterior."""
