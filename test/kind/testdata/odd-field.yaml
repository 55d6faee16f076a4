# The code of config/samples/beyond-the-field.yaml, on the three sites of the tests.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata: {name: archive}
spec:
  code: {q: 17, r: 2, delta: 3, k: 7, polynomial: {family: Multiplicative}, construction: B}
  backends:
    - {name: east, endpoint: "http://east:7070", secretRef: {name: east}}
    - {name: west, endpoint: "http://west:7070", secretRef: {name: west}}
    - {name: north, endpoint: "http://north:7070", secretRef: {name: north}}
  groups:
    - name: east-a
      members:
        - {backend: east, bucket: east-0}
        - {backend: east, bucket: east-1}
        - {backend: east, bucket: east-2}
        - {backend: east, bucket: east-3}
    - name: east-b
      members:
        - {backend: east, bucket: east-4}
        - {backend: east, bucket: east-5}
        - {backend: east, bucket: east-6}
        - {backend: east, bucket: east-7}
    - name: west
      members:
        - {backend: west, bucket: west-0}
        - {backend: west, bucket: west-1}
        - {backend: west, bucket: west-2}
        - {backend: west, bucket: west-3}
    - name: north-a
      members:
        - {backend: north, bucket: north-0}
        - {backend: north, bucket: north-1}
        - {backend: north, bucket: north-2}
        - {backend: north, bucket: north-3}
    - name: north-b
      members:
        - {backend: north, bucket: north-4}
        - {backend: north, bucket: north-5}
        - {backend: north, bucket: north-6}
  sources:
    - {name: inbox, backend: east, bucket: inbox, targetBucket: photos}
