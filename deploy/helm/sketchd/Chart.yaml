apiVersion: v2
name: sketchd
description: Streaming sketches from Kafka to Prometheus, each estimate with its variance and an interval that holds
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.25.0-0"
