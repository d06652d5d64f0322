# yaml-language-server: $schema=../docs/workflow.schema.json
# Run this on a login node, from a disk that the compute nodes share. First: python workflows/make_archive.py
version: 1
scenes: archive/*.hdr
targets: [archive/mineral.csv]
detect: {detectors: [ec-2spade, ace]}
find: {pfa: 1.0e-6}
output: results/slurm
cluster:
  kind: slurm # or pbs
  jobs: 2 # at most; fewer when there is less to do
  cores: 1
  memory: 2GB
  walltime: 00:30:00
  # queue: compute
  # account: my-project
  # interface: ib0
