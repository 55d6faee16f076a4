# An [11, 5, 6] code over GF(19) from a Quartic polynomial, by Construction A
# (Remark 1). Three sites each hold one group.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: quartic
spec:
  code:
    q: 19
    r: 3
    delta: 2
    k: 5
    polynomial:
      family: Quartic
    construction: A
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: quartic-0}
        - {backend: site-1, bucket: quartic-1}
        - {backend: site-1, bucket: quartic-2}
        - {backend: site-1, bucket: quartic-3}
    - name: group-2
      members:
        - {backend: site-2, bucket: quartic-4}
        - {backend: site-2, bucket: quartic-5}
        - {backend: site-2, bucket: quartic-6}
        - {backend: site-2, bucket: quartic-7}
    - name: group-3 # the short group
      members:
        - {backend: site-3, bucket: quartic-8}
        - {backend: site-3, bucket: quartic-9}
        - {backend: site-3, bucket: quartic-10}
