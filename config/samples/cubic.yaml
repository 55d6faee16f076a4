# An [11, 5, 5] code over GF(17) from a Cubic polynomial, by Construction B
# (Corollary 4). A repair reads only two members.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: cubic
spec:
  code:
    q: 17
    r: 2
    delta: 2
    k: 5
    polynomial:
      family: Cubic
    construction: B
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
    - {name: site-4, endpoint: "http://site-4:7070", secretRef: {name: site-4}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: cubic-0}
        - {backend: site-1, bucket: cubic-1}
        - {backend: site-1, bucket: cubic-2}
    - name: group-2
      members:
        - {backend: site-2, bucket: cubic-3}
        - {backend: site-2, bucket: cubic-4}
        - {backend: site-2, bucket: cubic-5}
    - name: group-3
      members:
        - {backend: site-3, bucket: cubic-6}
        - {backend: site-3, bucket: cubic-7}
        - {backend: site-3, bucket: cubic-8}
    - name: group-4 # the short group
      members:
        - {backend: site-4, bucket: cubic-9}
        - {backend: site-4, bucket: cubic-10}
