# yaml-language-server: $schema=../docs/workflow.schema.json
# Scenes from two sensors, on this machine. First: python workflows/make_archive.py
version: 1
scenes: archive/*.hdr
targets: [archive/mineral.csv]
detect: {detectors: [ec-2spade, ace], background: global}
find: {pfa: 1.0e-6}
output: results/laptop
cluster: {kind: local, workers: 2}
