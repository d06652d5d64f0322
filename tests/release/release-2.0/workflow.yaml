version: 1
scenes: "*.hdr"
targets: [mineral.csv]
keep: objects
output: finished
cluster: threads
