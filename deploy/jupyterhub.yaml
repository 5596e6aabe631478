# Values for Dask's `daskhub` chart: JupyterHub with Dask Gateway. See docs/kubernetes.md.
# Notebooks, schedulers and workers share one image: deploy/Dockerfile with --target notebook.
jupyterhub:
  singleuser:
    image: &image
      name: registry.example.org/noisecloud-notebook
      tag: "0.2.0"
    cmd: jupyterhub-singleuser
    uid: 1000
    fsGid: 1000
    storage:
      homeMountPath: /home/noisecloud
    cpu: {guarantee: 1, limit: 2}
    memory: {guarantee: 4G, limit: 8G}

dask-gateway:
  gateway:
    backend:
      image: *image
      scheduler:
        cores: {request: 1, limit: 1}
        memory: {request: 2G, limit: 2G}
      worker:
        cores: {request: 1, limit: 1}
        memory: {request: 4G, limit: 4G}
        threads: 1
    extraConfig:
      # Gateway's defaults, dask-scheduler and dask-worker, are no longer programs of Dask.
      commands: |
        c.KubeClusterConfig.scheduler_cmd = ["dask", "scheduler"]
        c.KubeClusterConfig.worker_cmd = ["dask", "worker"]
