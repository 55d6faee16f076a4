# The [19, 7, 7] code over GF(17) of the paper's Example 2. Construction B makes
# it longer than the field: its short group is three copies of one block.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: beyond-the-field
spec:
  code:
    q: 17
    r: 2
    delta: 3
    k: 7
    polynomial:
      family: Multiplicative
    construction: B
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
    - {name: site-4, endpoint: "http://site-4:7070", secretRef: {name: site-4}}
    - {name: site-5, endpoint: "http://site-5:7070", secretRef: {name: site-5}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: beyond-the-field-0}
        - {backend: site-1, bucket: beyond-the-field-1}
        - {backend: site-1, bucket: beyond-the-field-2}
        - {backend: site-1, bucket: beyond-the-field-3}
    - name: group-2
      members:
        - {backend: site-2, bucket: beyond-the-field-4}
        - {backend: site-2, bucket: beyond-the-field-5}
        - {backend: site-2, bucket: beyond-the-field-6}
        - {backend: site-2, bucket: beyond-the-field-7}
    - name: group-3
      members:
        - {backend: site-3, bucket: beyond-the-field-8}
        - {backend: site-3, bucket: beyond-the-field-9}
        - {backend: site-3, bucket: beyond-the-field-10}
        - {backend: site-3, bucket: beyond-the-field-11}
    - name: group-4
      members:
        - {backend: site-4, bucket: beyond-the-field-12}
        - {backend: site-4, bucket: beyond-the-field-13}
        - {backend: site-4, bucket: beyond-the-field-14}
        - {backend: site-4, bucket: beyond-the-field-15}
    - name: group-5 # the short group
      members:
        - {backend: site-5, bucket: beyond-the-field-16}
        - {backend: site-5, bucket: beyond-the-field-17}
        - {backend: site-5, bucket: beyond-the-field-18}
