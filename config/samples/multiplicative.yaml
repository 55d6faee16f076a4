# A [19, 11, 7] code over GF(256) from the Multiplicative polynomial x^5, by
# Construction A. Four sites each hold one group.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: multiplicative
spec:
  code:
    q: 256
    r: 4
    delta: 2
    k: 11
    polynomial:
      family: Multiplicative
    construction: A
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
    - {name: site-4, endpoint: "http://site-4:7070", secretRef: {name: site-4}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: multiplicative-0}
        - {backend: site-1, bucket: multiplicative-1}
        - {backend: site-1, bucket: multiplicative-2}
        - {backend: site-1, bucket: multiplicative-3}
        - {backend: site-1, bucket: multiplicative-4}
    - name: group-2
      members:
        - {backend: site-2, bucket: multiplicative-5}
        - {backend: site-2, bucket: multiplicative-6}
        - {backend: site-2, bucket: multiplicative-7}
        - {backend: site-2, bucket: multiplicative-8}
        - {backend: site-2, bucket: multiplicative-9}
    - name: group-3
      members:
        - {backend: site-3, bucket: multiplicative-10}
        - {backend: site-3, bucket: multiplicative-11}
        - {backend: site-3, bucket: multiplicative-12}
        - {backend: site-3, bucket: multiplicative-13}
        - {backend: site-3, bucket: multiplicative-14}
    - name: group-4 # the short group
      members:
        - {backend: site-4, bucket: multiplicative-15}
        - {backend: site-4, bucket: multiplicative-16}
        - {backend: site-4, bucket: multiplicative-17}
        - {backend: site-4, bucket: multiplicative-18}
