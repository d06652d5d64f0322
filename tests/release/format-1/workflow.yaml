version: 1
scenes: catalog.json
targets: [target.csv]
detect: {detectors: [ec-2spade, ace], background: background.zarr}
find: {pfa: 1.0e-3}
output: results
cluster: {kind: threads}
