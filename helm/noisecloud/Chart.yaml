apiVersion: v2
name: noisecloud
description: Runs a noisecloud project once or every night, on a Dask scheduler and its workers
type: application
version: 0.2.0
appVersion: "0.2.0"
# A CronJob's timeZone is stable from 1.27.
kubeVersion: ">=1.27.0-0"
keywords: [seismology, ambient noise, dask]
