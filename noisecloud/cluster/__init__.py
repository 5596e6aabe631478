"""Workers: threads, processes, batch queues, Kubernetes or a running scheduler."""
