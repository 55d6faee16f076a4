# A [9, 4, 5] pool that takes over from the three-site sample, under a prefix of the same buckets.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata: {name: successor}
spec:
  code: {r: 2, delta: 2, k: 4}
  probeInterval: 3s
  backends:
    - {name: east, endpoint: "http://east:7070", secretRef: {name: east}}
    - {name: west, endpoint: "http://west:7070", secretRef: {name: west}}
    - {name: north, endpoint: "http://north:7070", secretRef: {name: north}}
    - {name: archive, endpoint: "http://archive-gateway:7070", secretRef: {name: archive-gateway}}
  groups:
    - name: east
      members:
        - {backend: east, bucket: east-0, prefix: successor/}
        - {backend: east, bucket: east-1, prefix: successor/}
        - {backend: east, bucket: east-2, prefix: successor/}
    - name: west
      members:
        - {backend: west, bucket: west-0, prefix: successor/}
        - {backend: west, bucket: west-1, prefix: successor/}
        - {backend: west, bucket: west-2, prefix: successor/}
    - name: north
      members:
        - {backend: north, bucket: north-0, prefix: successor/}
        - {backend: north, bucket: north-1, prefix: successor/}
        - {backend: north, bucket: north-2, prefix: successor/}
  sources:
    - {name: photos, backend: archive, bucket: photos}
