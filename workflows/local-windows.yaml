# yaml-language-server: $schema=../docs/workflow.schema.json
# Each pixel against the ring around it, without the water-vapour bands. First: python workflows/make_archive.py
version: 1
scenes: archive/orbital-*.hdr
targets:
  - {path: archive/mineral.csv, names: [mineral]}
detect:
  detectors: [ec-2spade]
  background: local
  window: 21
  guard: 3
  bands: 400-1330,1450-1790,1960-2450
find: {pfa: 1.0e-6}
output: results/local-windows
cluster: threads
