# yaml-language-server: $schema=../docs/workflow.schema.json
# Minerals around Cuprite, Nevada, in NASA's archive of EMIT reflectance. docs/earthdata.md has the steps.
# It needs a token in EARTHDATA_TOKEN, and your own spectra in minerals.csv beside this file.
version: 1
scenes:
  path: https://cmr.earthdata.nasa.gov/stac/LPCLOUD
  collections: [EMITL2ARFL_001, EMITL2ARFL_002] # newer scenes are only in version 002
  dates: [2023-01-01, null]
  max_cloud_cover: 20
  protocol: https # or s3, on a machine in AWS us-west-2
area: [-117.3, 37.45, -117.1, 37.6]
targets: [minerals.csv]
detect: {detectors: [ace, mf], coverage: each}
keep: objects
timeout: 300
output: results/emit-cloud
cluster: {kind: local, workers: 2}
