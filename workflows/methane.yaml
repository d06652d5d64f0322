# yaml-language-server: $schema=../docs/workflow.schema.json
# Plumes in EMIT radiance. First: python workflows/make_archive.py
# The example's absorption spectrum is made up: for real scenes, give a real one, or a radiance table.
version: 1
scenes: archive/emit/EMIT_L1B_RAD_*.nc
targets:
  - gas: archive/emit/methane.csv
detect:
  detectors: [amf]
  background: columnwise
  albedo: true
  refits: 1
find: {pfa: 1.0e-6}
output: results/methane
cluster: {kind: local, workers: 2}
