# A campaign as a KubeRay job: kubectl apply -f examples/cluster/kuberay.yaml
#
# It needs an image with msgamp installed (`pip install .` on a Python image, plus `ray[default]` of the
# same version and wget for KubeRay's probes), and a PersistentVolumeClaim named msgamp-results. Only the
# head mounts it.
#
# After a failure, KubeRay makes a new cluster up to backoffLimit times, and the campaign goes on from the volume.
# Applying this file again does nothing once the job has ended. To resume then, or to run another command:
#
#     kubectl delete rayjob msgamp && kubectl apply -f examples/cluster/kuberay.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: msgamp
spec:
  entrypoint: python -m campaigns.run experiment=paper ray.address=auto
  shutdownAfterJobFinishes: true
  backoffLimit: 3
  rayClusterSpec:
    rayVersion: "2.61.0" # as in the image
    enableInTreeAutoscaling: true # waiting batches bring up workers, from minReplicas to maxReplicas
    autoscalerOptions:
      idleTimeoutSeconds: 120
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the head runs the driver and no trials
      template:
        spec:
          containers:
            - name: head
              image: &image msgamp:0.3.0
              workingDir: /work
              env: &environment
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              resources:
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: results, mountPath: /work}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: msgamp-results}
    workerGroupSpecs:
      - groupName: workers
        replicas: 0
        minReplicas: 0
        maxReplicas: 32
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *environment
                resources:
                  limits: {cpu: "8", memory: 16Gi}
