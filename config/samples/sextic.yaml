# The [27, 12, 14] code over GF(27) of the paper's Example 1: a Sextic polynomial
# and Construction A. It survives the loss of any two of its five sites.
#
# Put in your own endpoints, and add a Secret for each backend as in three-sites.yaml.
apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: sextic
spec:
  code:
    q: 27
    r: 5
    delta: 2
    k: 12
    polynomial:
      family: Sextic
    construction: A
  backends:
    - {name: site-1, endpoint: "http://site-1:7070", secretRef: {name: site-1}}
    - {name: site-2, endpoint: "http://site-2:7070", secretRef: {name: site-2}}
    - {name: site-3, endpoint: "http://site-3:7070", secretRef: {name: site-3}}
    - {name: site-4, endpoint: "http://site-4:7070", secretRef: {name: site-4}}
    - {name: site-5, endpoint: "http://site-5:7070", secretRef: {name: site-5}}
  groups:
    - name: group-1
      members:
        - {backend: site-1, bucket: sextic-0}
        - {backend: site-1, bucket: sextic-1}
        - {backend: site-1, bucket: sextic-2}
        - {backend: site-1, bucket: sextic-3}
        - {backend: site-1, bucket: sextic-4}
        - {backend: site-1, bucket: sextic-5}
    - name: group-2
      members:
        - {backend: site-2, bucket: sextic-6}
        - {backend: site-2, bucket: sextic-7}
        - {backend: site-2, bucket: sextic-8}
        - {backend: site-2, bucket: sextic-9}
        - {backend: site-2, bucket: sextic-10}
        - {backend: site-2, bucket: sextic-11}
    - name: group-3
      members:
        - {backend: site-3, bucket: sextic-12}
        - {backend: site-3, bucket: sextic-13}
        - {backend: site-3, bucket: sextic-14}
        - {backend: site-3, bucket: sextic-15}
        - {backend: site-3, bucket: sextic-16}
        - {backend: site-3, bucket: sextic-17}
    - name: group-4
      members:
        - {backend: site-4, bucket: sextic-18}
        - {backend: site-4, bucket: sextic-19}
        - {backend: site-4, bucket: sextic-20}
        - {backend: site-4, bucket: sextic-21}
        - {backend: site-4, bucket: sextic-22}
        - {backend: site-4, bucket: sextic-23}
    - name: group-5 # the short group
      members:
        - {backend: site-5, bucket: sextic-24}
        - {backend: site-5, bucket: sextic-25}
        - {backend: site-5, bucket: sextic-26}
