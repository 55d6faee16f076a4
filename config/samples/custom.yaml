# A [12, 6, 6] Tamo-Barg code over GF(256) from a Custom polynomial, x^4 + x,
# which is constant on the cosets of GF(4).
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: custom
spec:
  code:
    q: 256
    r: 3
    delta: 2
    k: 6
    polynomial:
      family: Custom
      coefficients: [0, 1, 0, 0, 1] # lowest degree first
    construction: TamoBarg
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: custom-0}
        - {backend: site-1, bucket: custom-1}
        - {backend: site-1, bucket: custom-2}
        - {backend: site-1, bucket: custom-3}
    - name: group-2
      members:
        - {backend: site-2, bucket: custom-4}
        - {backend: site-2, bucket: custom-5}
        - {backend: site-2, bucket: custom-6}
        - {backend: site-2, bucket: custom-7}
    - name: group-3
      members:
        - {backend: site-3, bucket: custom-8}
        - {backend: site-3, bucket: custom-9}
        - {backend: site-3, bucket: custom-10}
        - {backend: site-3, bucket: custom-11}
