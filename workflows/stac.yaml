# yaml-language-server: $schema=../docs/workflow.schema.json
# The clear scenes of 2024 in a box, from a STAC catalog. First: python workflows/make_archive.py
version: 1
scenes:
  path: ../catalogs/example/catalog.json
  bbox: [-117.26, 37.45, -117.18, 37.60]
  dates: [2024-01-01, 2024-12-31]
  max_cloud_cover: 20
targets: [archive/mineral.csv]
detect: {detectors: [ec-2spade]}
find: {pfa: 1.0e-6}
output: results/stac
cluster: threads
