# A [13, 5, 8] code over GF(64) from a Dickson polynomial, by Construction A
# (Corollary 2). Three sites each hold one group.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: dickson
spec:
  code:
    q: 64
    r: 4
    delta: 2
    k: 5
    polynomial:
      family: Dickson
    construction: A
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: dickson-0}
        - {backend: site-1, bucket: dickson-1}
        - {backend: site-1, bucket: dickson-2}
        - {backend: site-1, bucket: dickson-3}
        - {backend: site-1, bucket: dickson-4}
    - name: group-2
      members:
        - {backend: site-2, bucket: dickson-5}
        - {backend: site-2, bucket: dickson-6}
        - {backend: site-2, bucket: dickson-7}
        - {backend: site-2, bucket: dickson-8}
        - {backend: site-2, bucket: dickson-9}
    - name: group-3 # the short group
      members:
        - {backend: site-3, bucket: dickson-10}
        - {backend: site-3, bucket: dickson-11}
        - {backend: site-3, bucket: dickson-12}
