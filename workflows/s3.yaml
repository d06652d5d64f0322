# yaml-language-server: $schema=../docs/workflow.schema.json
# Input and output in a bucket. To try it on this machine (moto comes with the test extra):
#
#   moto_server -H 127.0.0.1 -p 5555 &
#   export AWS_ENDPOINT_URL=http://127.0.0.1:5555 AWS_ACCESS_KEY_ID=example AWS_SECRET_ACCESS_KEY=example-secret
#   python workflows/make_archive.py s3://ecflow-example/archive
version: 1
scenes: s3://ecflow-example/archive/*.hdr
targets: [s3://ecflow-example/archive/mineral.csv]
detect: {detectors: [ec-2spade, ace]}
find: {pfa: 1.0e-6}
output: s3://ecflow-example/results
cluster: {kind: local, workers: 2}
# On AWS, with the usual credentials, leave this out.
storage_options:
  endpoint_url: ${AWS_ENDPOINT_URL}
