# A Dask cluster for the Dask Kubernetes operator. Push the image of infra/Dockerfile, put its name
# below, and give the workers their S3 credentials in the secret `dlfm-storage`.
# Runs use --scheduler tcp://dlfm-scheduler:8786, from a pod labelled `dlfm/driver: "true"`.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dlfm
spec:
  scheduler:
    spec:
      securityContext: &pod-security
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: &image registry.example.com/dlfm:0.3.0
          args: [dask, scheduler, --port, "8786", --no-dashboard]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dlfm
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 8
    spec:
      securityContext: *pod-security
      containers:
        - name: worker
          image: *image
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          # Without --memory-limit, Dask divides the pod's memory by the node's cores.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB, --no-dashboard]
          envFrom:
            - secretRef: {name: dlfm-storage}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: *container-security
---
# A Dask port runs anyone's code: only the cluster itself, its operator and drivers may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dlfm
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dlfm}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dlfm}
        - podSelector:
            matchLabels: {dlfm/driver: "true"}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
