apiVersion: v2
name: quotaweir
description: Rate limits, quotas and budgets for Envoy, Istio and any gRPC caller
type: application
version: 0.1.0
appVersion: "0.1.0"
keywords: [rate-limit, quota, envoy, istio]
annotations:
  artifacthub.io/license: Apache-2.0
