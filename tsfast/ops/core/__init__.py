"""What all op families share: checks, registration, autograd and the plans of repeated calls."""
