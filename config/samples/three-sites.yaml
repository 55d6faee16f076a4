# The three-site pool: a [14, 7, 7] code over GF(256). It stores 2 bytes for each
# byte, survives any 6 lost members (a whole site and one more), and rebuilds a
# member from 4 others in its own site.
#
# Put in your own endpoints and keys. Missing buckets are created.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: archive
spec:
  code: # an edit reshapes the pool
    q: 256
    r: 4
    delta: 2
    k: 7
    polynomial:
      family: Multiplicative
    construction: Auto
  backends:
    - {name: east, endpoint: "http://east:7070", region: us-east-1, secretRef: {name: east}}
    - {name: west, endpoint: "http://west:7070", region: us-east-1, secretRef: {name: west}}
    - {name: north, endpoint: "http://north:7070", region: us-east-1, secretRef: {name: north}}
  groups:
    - name: east
      members:
        - {backend: east, bucket: east-0}
        - {backend: east, bucket: east-1}
        - {backend: east, bucket: east-2}
        - {backend: east, bucket: east-3}
        - {backend: east, bucket: east-4}
    - name: west
      members:
        - {backend: west, bucket: west-0}
        - {backend: west, bucket: west-1}
        - {backend: west, bucket: west-2}
        - {backend: west, bucket: west-3}
        - {backend: west, bucket: west-4}
    - name: north # the short group
      members:
        - {backend: north, bucket: north-0}
        - {backend: north, bucket: north-1}
        - {backend: north, bucket: north-2}
        - {backend: north, bucket: north-3}
  spares:
    - {backend: east, bucket: east-spare}
  sources:
    - {name: inbox, backend: east, bucket: inbox, targetBucket: photos}
  deletionPolicy: Retain
---
apiVersion: v1
kind: Secret
metadata:
  name: east
stringData:
  AWS_ACCESS_KEY_ID: east-access
  AWS_SECRET_ACCESS_KEY: east-secret-key
---
apiVersion: v1
kind: Secret
metadata:
  name: west
stringData:
  AWS_ACCESS_KEY_ID: west-access
  AWS_SECRET_ACCESS_KEY: west-secret-key
---
apiVersion: v1
kind: Secret
metadata:
  name: north
stringData:
  AWS_ACCESS_KEY_ID: north-access
  AWS_SECRET_ACCESS_KEY: north-secret-key
