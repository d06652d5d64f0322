"""Many scenes: a workflow file, a cluster, and an output folder from which a stopped run resumes."""
