apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sketchd
  labels:
    app.kubernetes.io/name: sketchd
spec:
  serviceName: sketchd
  replicas: 1 # a second is a full replica, with its own volume
  selector:
    matchLabels:
      app.kubernetes.io/name: sketchd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sketchd
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60 # for the last snapshot
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sketchd
          image: sketchd # set yours under `images` in an overlay
          envFrom: # for ${KAFKA_PASSWORD} and the like in the config
            - secretRef: {name: sketchd, optional: true}
          ports:
            - {name: http, containerPort: 9747}
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe: # ready once the kernels are compiled and the snapshot is loaded
            httpGet: {path: /-/ready, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1536Mi}
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sketchd, readOnly: true}
            - {name: state, mountPath: /var/lib/sketchd}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: sketchd}
        - name: tmp
          emptyDir: {sizeLimit: 16Mi}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: # with `retain`, add limits.history
          requests: {storage: 4Gi} # three snapshots and one being written, state set aside, and the kernels
