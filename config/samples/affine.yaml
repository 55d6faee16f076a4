# A [16, 11, 4] code over GF(16) from an Affine polynomial, by Construction A
# (Corollary 1). It is as long as the field, and each group repairs two losses.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: affine
spec:
  code:
    q: 16
    r: 10
    delta: 3
    k: 11
    polynomial:
      family: Affine
    construction: A
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
    - {name: site-4, endpoint: "http://site-4:7070", secretRef: {name: site-4}}
    - {name: site-5, endpoint: "http://site-5:7070", secretRef: {name: site-5}}
    - {name: site-6, endpoint: "http://site-6:7070", secretRef: {name: site-6}}
    - {name: site-7, endpoint: "http://site-7:7070", secretRef: {name: site-7}}
    - {name: site-8, endpoint: "http://site-8:7070", secretRef: {name: site-8}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: affine-0}
        - {backend: site-1, bucket: affine-1}
        - {backend: site-2, bucket: affine-2}
        - {backend: site-2, bucket: affine-3}
        - {backend: site-3, bucket: affine-4}
        - {backend: site-3, bucket: affine-5}
        - {backend: site-4, bucket: affine-6}
        - {backend: site-4, bucket: affine-7}
        - {backend: site-5, bucket: affine-8}
        - {backend: site-5, bucket: affine-9}
        - {backend: site-6, bucket: affine-10}
        - {backend: site-6, bucket: affine-11}
    - name: group-2 # the short group
      members:
        - {backend: site-7, bucket: affine-12}
        - {backend: site-7, bucket: affine-13}
        - {backend: site-8, bucket: affine-14}
        - {backend: site-8, bucket: affine-15}
