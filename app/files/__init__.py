"""First steps with a user's files: convert them, draft a deployment for them, and say what was understood."""
