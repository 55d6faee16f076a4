# A [16, 12, 4] Tamo-Barg code over GF(256) from an Additive polynomial. It stores
# only 1.33 bytes for each byte, and so needs eight backends of two members.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: additive
spec:
  code:
    q: 256
    r: 7
    delta: 2
    k: 12
    polynomial:
      family: Additive
    construction: TamoBarg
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
        - {backend: site-1, bucket: additive-0}
        - {backend: site-1, bucket: additive-1}
        - {backend: site-2, bucket: additive-2}
        - {backend: site-2, bucket: additive-3}
        - {backend: site-3, bucket: additive-4}
        - {backend: site-3, bucket: additive-5}
        - {backend: site-4, bucket: additive-6}
        - {backend: site-4, bucket: additive-7}
    - name: group-2
      members:
        - {backend: site-5, bucket: additive-8}
        - {backend: site-5, bucket: additive-9}
        - {backend: site-6, bucket: additive-10}
        - {backend: site-6, bucket: additive-11}
        - {backend: site-7, bucket: additive-12}
        - {backend: site-7, bucket: additive-13}
        - {backend: site-8, bucket: additive-14}
        - {backend: site-8, bucket: additive-15}
