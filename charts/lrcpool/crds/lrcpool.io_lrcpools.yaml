---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: lrcpools.lrcpool.io
spec:
  group: lrcpool.io
  names:
    kind: LRCPool
    listKind: LRCPoolList
    plural: lrcpools
    shortNames:
    - lrc
    singular: lrcpool
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.code.summary
      name: Code
      type: string
    - jsonPath: .status.healthyMembers
      name: Healthy
      type: string
    - jsonPath: .status.tolerance
      name: Tolerance
      type: integer
    - jsonPath: .status.incompleteObjects
      name: Incomplete
      type: integer
    - jsonPath: .status.reshape.progress
      name: Reshape
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Degraded")].status
      name: Degraded
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.gateway.endpoint
      name: Endpoint
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: LRCPool is an erasure-coded pool of S3 buckets, served as one
          S3 endpoint.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: LRCPoolSpec is the pool that the user wants.
            properties:
              backends:
                description: Backends are the S3 endpoints that hold members, spares
                  and sources.
                items:
                  description: Backend is an S3 endpoint with its keys, and by default
                    one failure domain.
                  properties:
                    caSecretRef:
                      description: |-
                        CASecretRef names a Secret whose ca.crt is trusted for this endpoint,
                        beside the system's roots.
                      properties:
                        name:
                          description: Name is the Secret's name.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - name
                      type: object
                    endpoint:
                      description: |-
                        Endpoint is http:// or https://, a host and an optional port, with no
                        path and no keys.
                      maxLength: 300
                      pattern: ^https?://[^/?#@\s]+/?$
                      type: string
                    maxRequests:
                      description: |-
                        MaxRequests is the most requests of one process that wait for this
                        backend's answer. It is lowered by itself while the backend throttles.
                        Transfers that are flowing do not count. The default is 256.
                      format: int32
                      maximum: 65536
                      minimum: 16
                      type: integer
                    name:
                      description: Name is what members, spares and sources call this
                        backend.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    placement:
                      description: Placement keeps the Jobs that repair or encode
                        from this backend near it.
                      properties:
                        nodeSelector:
                          additionalProperties:
                            type: string
                          description: NodeSelector is the pods' node selector.
                          maxProperties: 64
                          type: object
                        tolerations:
                          description: Tolerations are the pods' tolerations.
                          items:
                            description: |-
                              The pod this Toleration is attached to tolerates any taint that matches
                              the triple <key,value,effect> using the matching operator <operator>.
                            properties:
                              effect:
                                description: |-
                                  Effect indicates the taint effect to match. Empty means match all taint effects.
                                  When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                                type: string
                              key:
                                description: |-
                                  Key is the taint key that the toleration applies to. Empty means match all taint keys.
                                  If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                                type: string
                              operator:
                                description: |-
                                  Operator represents a key's relationship to the value.
                                  Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                                  Exists is equivalent to wildcard for value, so that a pod can
                                  tolerate all taints of a particular category.
                                  Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                                type: string
                              tolerationSeconds:
                                description: |-
                                  TolerationSeconds represents the period of time the toleration (which must be
                                  of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                                  it is not set, which means tolerate the taint forever (do not evict). Zero and
                                  negative values will be treated as 0 (evict immediately) by the system.
                                format: int64
                                type: integer
                              value:
                                description: |-
                                  Value is the taint value the toleration matches to.
                                  If the operator is Exists, the value should be empty, otherwise just a regular string.
                                type: string
                            type: object
                          maxItems: 64
                          type: array
                          x-kubernetes-list-type: atomic
                      type: object
                    region:
                      description: |-
                        Region is the region that requests are signed for. The default is the one
                        that an AWS endpoint names, and otherwise us-east-1.
                      maxLength: 63
                      pattern: ^[-_.A-Za-z0-9]*$
                      type: string
                    secretKeys:
                      description: |-
                        SecretKeys is for Secrets that have other names for their keys, as those
                        of Rook and other operators do.
                      properties:
                        accessKeyID:
                          description: |-
                            AccessKeyID stands in for AWS_ACCESS_KEY_ID in secretRef. Its value is sent
                            to the endpoint, so the name must have "access", "id" or "user" in it, and
                            none of "secret", "pass" and "token".
                          maxLength: 253
                          pattern: ^[-._a-zA-Z0-9]+$
                          type: string
                        ca:
                          description: CA stands in for ca.crt in caSecretRef.
                          maxLength: 253
                          pattern: ^[-._a-zA-Z0-9]+$
                          type: string
                        secretAccessKey:
                          description: SecretAccessKey stands in for AWS_SECRET_ACCESS_KEY
                            in secretRef.
                          maxLength: 253
                          pattern: ^[-._a-zA-Z0-9]+$
                          type: string
                        sessionToken:
                          description: |-
                            SessionToken stands in for AWS_SESSION_TOKEN in secretRef. Its value is
                            sent to the endpoint, so the name must have "session" in it.
                          maxLength: 253
                          pattern: ^[-._a-zA-Z0-9]+$
                          type: string
                      type: object
                    secretRef:
                      description: |-
                        SecretRef names a Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY,
                        and for temporary keys AWS_SESSION_TOKEN.
                      properties:
                        name:
                          description: Name is the Secret's name.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - name
                      type: object
                    virtualHost:
                      description: |-
                        VirtualHost puts each bucket's name before the endpoint's host and not in
                        the path, for a provider that accepts only such addresses.
                      type: boolean
                    webIdentity:
                      description: WebIdentity gets temporary keys from a token service,
                        in place of secretRef.
                      properties:
                        audience:
                          description: |-
                            Audience is that of the account's tokens, which the installer has listed.
                            The default is sts.amazonaws.com.
                          maxLength: 300
                          pattern: ^[!-~]+$
                          type: string
                        roleARN:
                          description: RoleARN is the role to assume, such as arn:aws:iam::123456789012:role/pool.
                          maxLength: 2048
                          pattern: ^arn:[!-~]+$
                          type: string
                        serviceAccountName:
                          description: |-
                            ServiceAccountName names the ServiceAccount whose tokens are traded, which
                            the installer has listed. All of the pool's pods run as it.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                        stsEndpoint:
                          description: |-
                            STSEndpoint is the token service: http:// or https://, a host, and an
                            optional port and path.
                          maxLength: 300
                          pattern: ^https?://[^/?#@\s]+(/[^?#@\s]*)?$
                          type: string
                        tokenFile:
                          description: |-
                            TokenFile is the absolute path of a file with the token, for commands that
                            run with no cluster. The operator refuses it.
                          maxLength: 1024
                          pattern: ^/
                          type: string
                      required:
                      - stsEndpoint
                      type: object
                      x-kubernetes-validations:
                      - message: needs either serviceAccountName, in a cluster, or
                          tokenFile, outside one
                        rule: has(self.serviceAccountName) != has(self.tokenFile)
                      - fieldPath: .audience
                        message: goes only with serviceAccountName
                        rule: '!has(self.audience) || !has(self.tokenFile)'
                  required:
                  - endpoint
                  - name
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .secretRef
                    message: a backend needs either secretRef or webIdentity
                    rule: has(self.secretRef) != has(self.webIdentity)
                maxItems: 512
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              buckets:
                description: |-
                  Buckets are the pool's own buckets that the gateway creates if they are
                  missing, and gives their settings. Taking one off the list deletes nothing.
                items:
                  description: |-
                    Bucket is one of the pool's own buckets, which clients see. Leaving out
                    versioning, objectLock or lifecycle leaves the bucket's as it is.
                  properties:
                    lifecycle:
                      description: |-
                        Lifecycle replaces the bucket's rules, which collections apply. An empty
                        list removes them.
                      items:
                        description: |-
                          LifecycleRule expires what meets all of its conditions. Days are rounded up
                          to midnight in UTC.
                        properties:
                          abortIncompleteUploadDays:
                            description: AbortIncompleteUploadDays aborts a multipart
                              upload so long after it began.
                            format: int32
                            maximum: 36500
                            minimum: 1
                            type: integer
                          expirationDate:
                            description: ExpirationDate is a day such as "2030-12-31",
                              from which on every current version is deleted.
                            pattern: ^[0-9]{4}-[0-9]{2}-[0-9]{2}$
                            type: string
                          expirationDays:
                            description: |-
                              ExpirationDays deletes a current version so long after it was written.
                              With versioning it becomes noncurrent.
                            format: int32
                            maximum: 36500
                            minimum: 1
                            type: integer
                          expiredObjectDeleteMarker:
                            description: ExpiredObjectDeleteMarker removes a delete
                              marker that is its key's only version.
                            type: boolean
                          id:
                            description: ID names the rule.
                            maxLength: 255
                            type: string
                          match:
                            description: 'Match has the conditions. For the whole
                              bucket, write [{by: prefix, value: ""}].'
                            items:
                              description: LifecycleCondition is one thing that a
                                version must have for a rule to apply.
                              properties:
                                by:
                                  description: By is prefix, objectSizeGreaterThan,
                                    objectSizeLessThan, or "tag:" and a tag's key.
                                  maxLength: 132
                                  pattern: ^(prefix|objectSizeGreaterThan|objectSizeLessThan|tag:.+)$
                                  type: string
                                value:
                                  description: Value is what the key starts with,
                                    a number of bytes in quotes, or the tag's value.
                                  maxLength: 1024
                                  type: string
                              required:
                              - by
                              - value
                              type: object
                            maxItems: 13
                            minItems: 1
                            type: array
                            x-kubernetes-list-map-keys:
                            - by
                            x-kubernetes-list-type: map
                          noncurrent:
                            description: Noncurrent removes versions that have ceased
                              to be current.
                            properties:
                              days:
                                description: Days is how long a version stays after
                                  it ceased to be current.
                                format: int32
                                maximum: 36500
                                minimum: 1
                                type: integer
                              keepNewest:
                                description: KeepNewest is how many of a key's newest
                                  noncurrent versions stay however old they are.
                                format: int32
                                maximum: 100
                                minimum: 0
                                type: integer
                            required:
                            - days
                            - keepNewest
                            type: object
                        required:
                        - id
                        - match
                        type: object
                      maxItems: 1000
                      type: array
                      x-kubernetes-list-map-keys:
                      - id
                      x-kubernetes-list-type: map
                    name:
                      description: 'Name is an S3 bucket name: 3 to 63 lower-case
                        letters, digits, dots and hyphens.'
                      pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                      type: string
                    objectLock:
                      description: |-
                        ObjectLock lets versions be locked. It enables versioning, and neither
                        can be turned off again.
                      properties:
                        days:
                          description: Days is how long each new version is locked.
                          format: int32
                          maximum: 36500
                          minimum: 1
                          type: integer
                        mode:
                          description: Mode is GOVERNANCE, which the read-write key
                            can bypass, or COMPLIANCE, which no key can.
                          enum:
                          - GOVERNANCE
                          - COMPLIANCE
                          type: string
                        years:
                          description: Years stands in for days.
                          format: int32
                          maximum: 100
                          minimum: 1
                          type: integer
                      type: object
                    publicRead:
                      description: |-
                        PublicRead lets anyone get current objects with no signature, and never
                        list them. Leaving it out ends that.
                      properties:
                        prefixes:
                          description: Prefixes start the keys that are public. End
                            one with a slash to mean a directory.
                          items:
                            maxLength: 1024
                            minLength: 1
                            type: string
                          maxItems: 64
                          type: array
                          x-kubernetes-list-type: atomic
                        wholeBucket:
                          description: WholeBucket makes every key public.
                          type: boolean
                      type: object
                    quota:
                      description: Quota limits the bucket's versions, current or
                        not.
                      properties:
                        bytes:
                          description: Bytes is the most that their sizes add up to,
                            such as 500Gi.
                          maxLength: 64
                          pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: must be a quantity such as 500m or 1Gi, with
                              at most two digits in an exponent
                            rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                              && isQuantity(self)
                        objects:
                          description: Objects is the most versions, not counting
                            delete markers.
                          format: int64
                          minimum: 1
                          type: integer
                      type: object
                    versioning:
                      description: Versioning, while it is Enabled, keeps what is
                        overwritten or deleted.
                      enum:
                      - Enabled
                      - Suspended
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 1024
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              code:
                description: |-
                  Code is the erasure code. Its length n is the number of members. An edit of
                  it, or of the groups' number or sizes, reshapes the pool.
                properties:
                  construction:
                    default: Auto
                    description: Construction chooses among the paper's constructions.
                    enum:
                    - Auto
                    - TamoBarg
                    - A
                    - B
                    type: string
                  delta:
                    description: 'Delta is a group''s distance: a group repairs delta-1
                      losses by itself.'
                    format: int32
                    maximum: 512
                    minimum: 2
                    type: integer
                  k:
                    description: K is the number of members that hold plain data.
                    format: int32
                    maximum: 511
                    minimum: 1
                    type: integer
                  polynomial:
                    default: {}
                    description: Polynomial chooses the good polynomial.
                    properties:
                      coefficients:
                        description: Coefficients are those of a Custom polynomial,
                          lowest degree first.
                        items:
                          format: int32
                          maximum: 65535
                          minimum: 0
                          type: integer
                        maxItems: 513
                        minItems: 1
                        type: array
                        x-kubernetes-list-type: atomic
                      family:
                        default: Auto
                        description: Family is where the polynomial comes from. Auto
                          chooses one.
                        enum:
                        - Auto
                        - Multiplicative
                        - Additive
                        - Affine
                        - Dickson
                        - Cubic
                        - Quartic
                        - Sextic
                        - Custom
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: family Custom needs coefficients, and no other family
                        takes them
                      rule: (has(self.family) && self.family == 'Custom') == has(self.coefficients)
                  q:
                    default: 256
                    description: Q is the size of the field, a prime power.
                    format: int32
                    maximum: 65536
                    minimum: 2
                    type: integer
                  r:
                    description: R is how many members of its group rebuild a lost
                      member.
                    format: int32
                    maximum: 511
                    minimum: 1
                    type: integer
                required:
                - delta
                - k
                - r
                type: object
              collect:
                description: Collect tunes garbage collection.
                properties:
                  bandwidth:
                    description: |-
                      Bandwidth limits a Job, all its workers together, in bytes a second, such
                      as 50Mi. The groups' scrub Jobs share one limit. The default is no limit.
                    maxLength: 64
                    pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 1Ki bytes a second, such as 50Mi
                      rule: 'type(self) == int ? self >= 1024 : self.matches(''[eE][-+]?[0-9]{3}'')
                        || !quantity(self).isLessThan(quantity(''1Ki''))'
                    - message: must be a quantity such as 500m or 1Gi, with at most
                        two digits in an exponent
                      rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                        && isQuantity(self)
                  concurrency:
                    description: Concurrency is the number of objects that a worker
                      handles at once.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                  history:
                    description: |-
                      History is how long the pool remembers who changed what, and with that the
                      names of deleted objects. The default is 2160h, which is 90 days.
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1h to 87600h, such as 2160h
                      rule: duration(self) >= duration('1h') && duration(self) <=
                        duration('87600h')
                  placement:
                    description: Placement says where the Job runs.
                    properties:
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: NodeSelector is the pods' node selector.
                        maxProperties: 64
                        type: object
                      tolerations:
                        description: Tolerations are the pods' tolerations.
                        items:
                          description: |-
                            The pod this Toleration is attached to tolerates any taint that matches
                            the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: |-
                                Effect indicates the taint effect to match. Empty means match all taint effects.
                                When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: |-
                                Key is the taint key that the toleration applies to. Empty means match all taint keys.
                                If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: |-
                                Operator represents a key's relationship to the value.
                                Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                                Exists is equivalent to wildcard for value, so that a pod can
                                tolerate all taints of a particular category.
                                Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                              type: string
                            tolerationSeconds:
                              description: |-
                                TolerationSeconds represents the period of time the toleration (which must be
                                of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                                it is not set, which means tolerate the taint forever (do not evict). Zero and
                                negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: |-
                                Value is the taint value the toleration matches to.
                                If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-type: atomic
                    type: object
                  pod:
                    description: Pod is added to the workers' pods.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations are added to the pods.
                        maxProperties: 64
                        type: object
                      env:
                        description: Env holds environment variables, such as HTTPS_PROXY.
                        items:
                          description: EnvVar is an environment variable.
                          properties:
                            name:
                              description: Name is letters, digits and underscores,
                                with no digit first.
                              maxLength: 253
                              pattern: ^[A-Za-z_][A-Za-z0-9_]*$
                              type: string
                            secretRef:
                              description: |-
                                SecretRef names a Secret that has the value under the variable's name. It
                                is only for HTTP_PROXY and HTTPS_PROXY, which may hold a password.
                              properties:
                                name:
                                  description: Name is the Secret's name.
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            value:
                              description: 'Value is taken as it is: $(NAME) is not
                                expanded.'
                              maxLength: 8192
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-map-keys:
                        - name
                        x-kubernetes-list-type: map
                      labels:
                        additionalProperties:
                          type: string
                        description: Labels are added to the pods.
                        maxProperties: 64
                        type: object
                      priorityClassName:
                        description: PriorityClassName names a PriorityClass that
                          the installer has listed.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      serviceAccountName:
                        description: |-
                          ServiceAccountName names a ServiceAccount that the installer has listed.
                          Its API token is not mounted.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    type: object
                  purgeWithin:
                    description: |-
                      PurgeWithin is how soon the bytes of a deleted or overwritten object leave
                      their pack. It holds if it is at least twice the sum of scrub.gracePeriod and
                      four intervals between collections. The default is 720h, which is 30 days.
                      Its name stays for as long as the history.
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1h to 87600h, such as 720h
                      rule: duration(self) >= duration('1h') && duration(self) <=
                        duration('87600h')
                  resources:
                    description: Resources replace a worker's default requests and
                      limits.
                    properties:
                      limits:
                        description: Limits are the most that it may use.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                      requests:
                        description: Requests are what the container is sure to get.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                    type: object
                  schedule:
                    description: |-
                      Schedule is five cron fields in UTC, such as "0 3 * * 0", or "@every"
                      and a duration. The default is "@every 72h", or "10 0 * * *" while some
                      bucket has lifecycle rules.
                    maxLength: 200
                    type: string
                  suspend:
                    description: |-
                      Suspend, if true, stops every collection that is not requested by its own
                      annotation. Left out, scheduled collections follow scrub.suspend.
                    type: boolean
                  workers:
                    description: Workers is the number of pods that share a Job's
                      keys. The default is 1.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                type: object
              deletionPolicy:
                default: Retain
                description: |-
                  DeletionPolicy says what deleting the LRCPool does to the data: Retain
                  keeps it, and Delete removes this pool's objects from the members.
                enum:
                - Retain
                - Delete
                type: string
              encode:
                description: Encode tunes the encoder Jobs.
                properties:
                  bandwidth:
                    description: |-
                      Bandwidth limits a Job, all its workers together, in bytes a second, such
                      as 50Mi. The groups' scrub Jobs share one limit. The default is no limit.
                    maxLength: 64
                    pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 1Ki bytes a second, such as 50Mi
                      rule: 'type(self) == int ? self >= 1024 : self.matches(''[eE][-+]?[0-9]{3}'')
                        || !quantity(self).isLessThan(quantity(''1Ki''))'
                    - message: must be a quantity such as 500m or 1Gi, with at most
                        two digits in an exponent
                      rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                        && isQuantity(self)
                  concurrency:
                    description: Concurrency is the number of objects that a worker
                      handles at once.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                  pod:
                    description: Pod is added to the workers' pods.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations are added to the pods.
                        maxProperties: 64
                        type: object
                      env:
                        description: Env holds environment variables, such as HTTPS_PROXY.
                        items:
                          description: EnvVar is an environment variable.
                          properties:
                            name:
                              description: Name is letters, digits and underscores,
                                with no digit first.
                              maxLength: 253
                              pattern: ^[A-Za-z_][A-Za-z0-9_]*$
                              type: string
                            secretRef:
                              description: |-
                                SecretRef names a Secret that has the value under the variable's name. It
                                is only for HTTP_PROXY and HTTPS_PROXY, which may hold a password.
                              properties:
                                name:
                                  description: Name is the Secret's name.
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            value:
                              description: 'Value is taken as it is: $(NAME) is not
                                expanded.'
                              maxLength: 8192
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-map-keys:
                        - name
                        x-kubernetes-list-type: map
                      labels:
                        additionalProperties:
                          type: string
                        description: Labels are added to the pods.
                        maxProperties: 64
                        type: object
                      priorityClassName:
                        description: PriorityClassName names a PriorityClass that
                          the installer has listed.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      serviceAccountName:
                        description: |-
                          ServiceAccountName names a ServiceAccount that the installer has listed.
                          Its API token is not mounted.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    type: object
                  resources:
                    description: Resources replace a worker's default requests and
                      limits.
                    properties:
                      limits:
                        description: Limits are the most that it may use.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                      requests:
                        description: Requests are what the container is sure to get.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                    type: object
                  workers:
                    description: Workers is the number of pods that share a Job's
                      keys. The default is 1.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                type: object
              encryption:
                description: |-
                  Encryption is chosen when the pool is created, and cannot be added or
                  removed later.
                properties:
                  secretRef:
                    description: |-
                      SecretRef names a Secret whose "key" is 32 bytes in base64. Without that
                      key the data is lost. To rotate it, move it to "previousKey" and put a new
                      one in its place. The operator never makes, changes or deletes this Secret.
                    properties:
                      name:
                        description: Name is the Secret's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                required:
                - secretRef
                type: object
              format:
                description: |-
                  Format is the stored format, which is 3 for every new pool. A pool of an
                  older one is imported, after which earlier releases cannot use it. With 1 or
                  2 here it is not: it keeps the gateway pods that it has, and gets no Jobs.
                enum:
                - 1
                - 2
                - 3
                format: int32
                type: integer
              gateway:
                description: Gateway is the pool's S3 endpoint.
                properties:
                  access:
                    description: Access gives further keys rights on named buckets,
                      and on nothing else.
                    items:
                      description: Access gives the keys in one Secret their rights.
                      properties:
                        generate:
                          description: |-
                            Generate has the operator create the Secret, with new keys and the
                            gateway's endpoint and region, for a pod's envFrom.
                          type: boolean
                        grants:
                          description: Grants are all that the keys may do. They add
                            up.
                          items:
                            description: Grant is a permission on a bucket, or on
                              a prefix in one.
                            properties:
                              bucket:
                                description: |-
                                  Bucket is one of the pool's buckets: 3 to 63 lower-case letters, digits,
                                  dots and hyphens, with no wildcard.
                                pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                                type: string
                              permission:
                                description: |-
                                  Permission is Read, to get and list; Append, to add too but destroy
                                  nothing; or ReadWrite, to overwrite and delete as well.
                                enum:
                                - Read
                                - Append
                                - ReadWrite
                                type: string
                              prefix:
                                description: |-
                                  Prefix limits the grant to the keys that start with it. End it with a
                                  slash to mean a directory: "app" also covers "apple". Leave it out,
                                  and not blank, for the whole bucket.
                                maxLength: 1024
                                minLength: 1
                                nullable: true
                                type: string
                            required:
                            - bucket
                            - permission
                            type: object
                            x-kubernetes-validations:
                            - message: prefix is blank; give one, or leave the field
                                out for the whole bucket
                              rule: has(self.prefix) || size(dyn(self)) < 3
                          maxItems: 64
                          minItems: 1
                          type: array
                          x-kubernetes-list-type: atomic
                        secretRef:
                          description: SecretRef names a Secret with AWS_ACCESS_KEY_ID
                            and AWS_SECRET_ACCESS_KEY.
                          properties:
                            name:
                              description: Name is the Secret's name.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                          required:
                          - name
                          type: object
                      required:
                      - grants
                      - secretRef
                      type: object
                    maxItems: 256
                    type: array
                    x-kubernetes-list-type: atomic
                  accessLog:
                    description: AccessLog has each pod write a line of JSON for every
                      request to its standard output.
                    type: boolean
                  autoscaled:
                    description: |-
                      Autoscaled leaves the Deployment's number of pods to an autoscaler.
                      Replicas is then only the number that it is created with.
                    type: boolean
                  domains:
                    description: |-
                      Domains are DNS names in lower case, such as s3.example.com, with no
                      scheme, port or wildcard. A request to BUCKET.DOMAIN is for that bucket.
                    items:
                      maxLength: 253
                      type: string
                    maxItems: 16
                    type: array
                    x-kubernetes-list-type: atomic
                  maxRequests:
                    description: |-
                      MaxRequests is how many S3 requests one pod serves at once, which bounds
                      its connections to the backends. The default is 128. Above that, the
                      default memory limit is 8Mi for each.
                    format: int32
                    maximum: 4096
                    minimum: 1
                    type: integer
                  placement:
                    description: Placement says where the gateway runs.
                    properties:
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: NodeSelector is the pods' node selector.
                        maxProperties: 64
                        type: object
                      tolerations:
                        description: Tolerations are the pods' tolerations.
                        items:
                          description: |-
                            The pod this Toleration is attached to tolerates any taint that matches
                            the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: |-
                                Effect indicates the taint effect to match. Empty means match all taint effects.
                                When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: |-
                                Key is the taint key that the toleration applies to. Empty means match all taint keys.
                                If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: |-
                                Operator represents a key's relationship to the value.
                                Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                                Exists is equivalent to wildcard for value, so that a pod can
                                tolerate all taints of a particular category.
                                Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                              type: string
                            tolerationSeconds:
                              description: |-
                                TolerationSeconds represents the period of time the toleration (which must be
                                of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                                it is not set, which means tolerate the taint forever (do not evict). Zero and
                                negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: |-
                                Value is the taint value the toleration matches to.
                                If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-type: atomic
                    type: object
                  pod:
                    description: Pod is added to the gateway's pods.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations are added to the pods.
                        maxProperties: 64
                        type: object
                      env:
                        description: Env holds environment variables, such as HTTPS_PROXY.
                        items:
                          description: EnvVar is an environment variable.
                          properties:
                            name:
                              description: Name is letters, digits and underscores,
                                with no digit first.
                              maxLength: 253
                              pattern: ^[A-Za-z_][A-Za-z0-9_]*$
                              type: string
                            secretRef:
                              description: |-
                                SecretRef names a Secret that has the value under the variable's name. It
                                is only for HTTP_PROXY and HTTPS_PROXY, which may hold a password.
                              properties:
                                name:
                                  description: Name is the Secret's name.
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            value:
                              description: 'Value is taken as it is: $(NAME) is not
                                expanded.'
                              maxLength: 8192
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-map-keys:
                        - name
                        x-kubernetes-list-type: map
                      labels:
                        additionalProperties:
                          type: string
                        description: Labels are added to the pods.
                        maxProperties: 64
                        type: object
                      priorityClassName:
                        description: PriorityClassName names a PriorityClass that
                          the installer has listed.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      serviceAccountName:
                        description: |-
                          ServiceAccountName names a ServiceAccount that the installer has listed.
                          Its API token is not mounted.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    type: object
                  readOnlySecretRefs:
                    description: ReadOnlySecretRefs name Secrets with keys that can
                      only read.
                    items:
                      description: SecretRef names a Secret in the pool's namespace.
                      properties:
                        name:
                          description: Name is the Secret's name.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - name
                      type: object
                    maxItems: 64
                    type: array
                    x-kubernetes-list-type: atomic
                  replicas:
                    description: Replicas is the number of gateway pods. The default
                      is 2.
                    format: int32
                    maximum: 256
                    minimum: 0
                    type: integer
                  resources:
                    description: Resources replace the gateway's default requests
                      and limits.
                    properties:
                      limits:
                        description: Limits are the most that it may use.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                      requests:
                        description: Requests are what the container is sure to get.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                    type: object
                  secretRef:
                    description: |-
                      SecretRef names the Secret with the read-write keys. When it is left out
                      the operator generates the Secret <pool>-gateway.
                    properties:
                      name:
                        description: Name is the Secret's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  tlsSecretRef:
                    description: |-
                      TLSSecretRef names a Secret with tls.crt and tls.key. Without it the
                      gateway speaks plain HTTP.
                    properties:
                      name:
                        description: Name is the Secret's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                type: object
              groups:
                description: |-
                  Groups are the local repair groups, of r+delta-1 members each. One of
                  them may be short, down to delta members.
                items:
                  description: Group is a local repair group.
                  properties:
                    members:
                      description: Members hold one position of the code each, in
                        this order.
                      items:
                        description: Location is a bucket, or a prefix in one, for
                          a member or a spare.
                        properties:
                          backend:
                            description: Backend is the name of one of spec.backends.
                            maxLength: 63
                            type: string
                          bucket:
                            description: |-
                              Bucket is an S3 bucket name: 3 to 63 lower-case letters, digits, dots and
                              hyphens. It is created if it is missing.
                            pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                            type: string
                          prefix:
                            description: |-
                              Prefix is a directory in the bucket: letters, digits, dots, hyphens and
                              underscores between single slashes, with no dot first in a part.
                            maxLength: 100
                            pattern: ^([-_A-Za-z0-9][-_.A-Za-z0-9]*(/|$))*$
                            type: string
                        required:
                        - backend
                        - bucket
                        type: object
                      maxItems: 512
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: atomic
                    name:
                      description: Name identifies the group in the status and in
                        its repair Jobs.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - members
                  - name
                  type: object
                maxItems: 256
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              probeInterval:
                description: |-
                  ProbeInterval is the time between probes of the members, and the first
                  step of every back-off. The default is 30s.
                type: string
                x-kubernetes-validations:
                - message: must be a duration from 1s to 1h
                  rule: duration(self) >= duration('1s') && duration(self) <= duration('1h')
              repair:
                description: Repair tunes the repair Jobs and the use of spares.
                properties:
                  bandwidth:
                    description: |-
                      Bandwidth limits a Job, all its workers together, in bytes a second, such
                      as 50Mi. The groups' scrub Jobs share one limit. The default is no limit.
                    maxLength: 64
                    pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 1Ki bytes a second, such as 50Mi
                      rule: 'type(self) == int ? self >= 1024 : self.matches(''[eE][-+]?[0-9]{3}'')
                        || !quantity(self).isLessThan(quantity(''1Ki''))'
                    - message: must be a quantity such as 500m or 1Gi, with at most
                        two digits in an exponent
                      rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                        && isQuantity(self)
                  concurrency:
                    description: Concurrency is the number of objects that a worker
                      handles at once.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                  pod:
                    description: Pod is added to the workers' pods.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations are added to the pods.
                        maxProperties: 64
                        type: object
                      env:
                        description: Env holds environment variables, such as HTTPS_PROXY.
                        items:
                          description: EnvVar is an environment variable.
                          properties:
                            name:
                              description: Name is letters, digits and underscores,
                                with no digit first.
                              maxLength: 253
                              pattern: ^[A-Za-z_][A-Za-z0-9_]*$
                              type: string
                            secretRef:
                              description: |-
                                SecretRef names a Secret that has the value under the variable's name. It
                                is only for HTTP_PROXY and HTTPS_PROXY, which may hold a password.
                              properties:
                                name:
                                  description: Name is the Secret's name.
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            value:
                              description: 'Value is taken as it is: $(NAME) is not
                                expanded.'
                              maxLength: 8192
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-map-keys:
                        - name
                        x-kubernetes-list-type: map
                      labels:
                        additionalProperties:
                          type: string
                        description: Labels are added to the pods.
                        maxProperties: 64
                        type: object
                      priorityClassName:
                        description: PriorityClassName names a PriorityClass that
                          the installer has listed.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      serviceAccountName:
                        description: |-
                          ServiceAccountName names a ServiceAccount that the installer has listed.
                          Its API token is not mounted.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    type: object
                  replaceAfter:
                    description: |-
                      ReplaceAfter is how long a member stays lost before a spare takes over.
                      The default is 1h.
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration of at least 1s, such as 1h
                      rule: duration(self) >= duration('1s')
                  resources:
                    description: Resources replace a worker's default requests and
                      limits.
                    properties:
                      limits:
                        description: Limits are the most that it may use.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                      requests:
                        description: Requests are what the container is sure to get.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                    type: object
                  workers:
                    description: Workers is the number of pods that share a Job's
                      keys. The default is 1.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                type: object
              reshape:
                description: Reshape tunes the Jobs that move the data after an edit
                  of the code or the groups.
                properties:
                  acceptTolerance:
                    description: |-
                      AcceptTolerance allows a shape that survives less than the present one.
                      It must be the number of lost members that the new shape survives.
                    format: int32
                    maximum: 511
                    minimum: 1
                    type: integer
                  bandwidth:
                    description: |-
                      Bandwidth limits a Job, all its workers together, in bytes a second, such
                      as 50Mi. The groups' scrub Jobs share one limit. The default is no limit.
                    maxLength: 64
                    pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 1Ki bytes a second, such as 50Mi
                      rule: 'type(self) == int ? self >= 1024 : self.matches(''[eE][-+]?[0-9]{3}'')
                        || !quantity(self).isLessThan(quantity(''1Ki''))'
                    - message: must be a quantity such as 500m or 1Gi, with at most
                        two digits in an exponent
                      rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                        && isQuantity(self)
                  concurrency:
                    description: Concurrency is the number of objects that a worker
                      handles at once.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                  extraSpace:
                    description: |-
                      ExtraSpace bounds, before coding, the old copies that wait out
                      scrub.gracePeriod. The default is a quarter of the pool's data, and at least 1Gi.
                    maxLength: 64
                    pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity such as 500m or 1Gi, with at most
                        two digits in an exponent
                      rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                        && isQuantity(self)
                  placement:
                    description: Placement says where the Job runs.
                    properties:
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: NodeSelector is the pods' node selector.
                        maxProperties: 64
                        type: object
                      tolerations:
                        description: Tolerations are the pods' tolerations.
                        items:
                          description: |-
                            The pod this Toleration is attached to tolerates any taint that matches
                            the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: |-
                                Effect indicates the taint effect to match. Empty means match all taint effects.
                                When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: |-
                                Key is the taint key that the toleration applies to. Empty means match all taint keys.
                                If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: |-
                                Operator represents a key's relationship to the value.
                                Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                                Exists is equivalent to wildcard for value, so that a pod can
                                tolerate all taints of a particular category.
                                Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                              type: string
                            tolerationSeconds:
                              description: |-
                                TolerationSeconds represents the period of time the toleration (which must be
                                of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                                it is not set, which means tolerate the taint forever (do not evict). Zero and
                                negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: |-
                                Value is the taint value the toleration matches to.
                                If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-type: atomic
                    type: object
                  pod:
                    description: Pod is added to the workers' pods.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations are added to the pods.
                        maxProperties: 64
                        type: object
                      env:
                        description: Env holds environment variables, such as HTTPS_PROXY.
                        items:
                          description: EnvVar is an environment variable.
                          properties:
                            name:
                              description: Name is letters, digits and underscores,
                                with no digit first.
                              maxLength: 253
                              pattern: ^[A-Za-z_][A-Za-z0-9_]*$
                              type: string
                            secretRef:
                              description: |-
                                SecretRef names a Secret that has the value under the variable's name. It
                                is only for HTTP_PROXY and HTTPS_PROXY, which may hold a password.
                              properties:
                                name:
                                  description: Name is the Secret's name.
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            value:
                              description: 'Value is taken as it is: $(NAME) is not
                                expanded.'
                              maxLength: 8192
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-map-keys:
                        - name
                        x-kubernetes-list-type: map
                      labels:
                        additionalProperties:
                          type: string
                        description: Labels are added to the pods.
                        maxProperties: 64
                        type: object
                      priorityClassName:
                        description: PriorityClassName names a PriorityClass that
                          the installer has listed.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      serviceAccountName:
                        description: |-
                          ServiceAccountName names a ServiceAccount that the installer has listed.
                          Its API token is not mounted.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    type: object
                  resources:
                    description: Resources replace a worker's default requests and
                      limits.
                    properties:
                      limits:
                        description: Limits are the most that it may use.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                      requests:
                        description: Requests are what the container is sure to get.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                    type: object
                  workers:
                    description: Workers is the number of pods that share a Job's
                      keys. The default is 1.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                type: object
              scrub:
                description: Scrub tunes verification, and says how long garbage is
                  kept.
                properties:
                  bandwidth:
                    description: |-
                      Bandwidth limits a Job, all its workers together, in bytes a second, such
                      as 50Mi. The groups' scrub Jobs share one limit. The default is no limit.
                    maxLength: 64
                    pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 1Ki bytes a second, such as 50Mi
                      rule: 'type(self) == int ? self >= 1024 : self.matches(''[eE][-+]?[0-9]{3}'')
                        || !quantity(self).isLessThan(quantity(''1Ki''))'
                    - message: must be a quantity such as 500m or 1Gi, with at most
                        two digits in an exponent
                      rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                        && isQuantity(self)
                  concurrency:
                    description: Concurrency is the number of objects that a worker
                      handles at once.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                  cycle:
                    description: |-
                      Cycle is the time in which the daily slices cover everything. The default
                      is 2160h, which is 90 days.
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 24h to 87600h, such as 2160h
                      rule: duration(self) >= duration('24h') && duration(self) <=
                        duration('87600h')
                  gracePeriod:
                    description: |-
                      GracePeriod is how long garbage is kept. It must far exceed clock skew
                      and the life of any request. The default is 24h.
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1m to 87600h, such as 24h
                      rule: duration(self) >= duration('1m') && duration(self) <=
                        duration('87600h')
                  placement:
                    description: Placement says where scrub Jobs run. The default
                      is at each group's backend.
                    properties:
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: NodeSelector is the pods' node selector.
                        maxProperties: 64
                        type: object
                      tolerations:
                        description: Tolerations are the pods' tolerations.
                        items:
                          description: |-
                            The pod this Toleration is attached to tolerates any taint that matches
                            the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: |-
                                Effect indicates the taint effect to match. Empty means match all taint effects.
                                When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: |-
                                Key is the taint key that the toleration applies to. Empty means match all taint keys.
                                If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: |-
                                Operator represents a key's relationship to the value.
                                Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                                Exists is equivalent to wildcard for value, so that a pod can
                                tolerate all taints of a particular category.
                                Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                              type: string
                            tolerationSeconds:
                              description: |-
                                TolerationSeconds represents the period of time the toleration (which must be
                                of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                                it is not set, which means tolerate the taint forever (do not evict). Zero and
                                negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: |-
                                Value is the taint value the toleration matches to.
                                If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-type: atomic
                    type: object
                  pod:
                    description: Pod is added to the workers' pods.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations are added to the pods.
                        maxProperties: 64
                        type: object
                      env:
                        description: Env holds environment variables, such as HTTPS_PROXY.
                        items:
                          description: EnvVar is an environment variable.
                          properties:
                            name:
                              description: Name is letters, digits and underscores,
                                with no digit first.
                              maxLength: 253
                              pattern: ^[A-Za-z_][A-Za-z0-9_]*$
                              type: string
                            secretRef:
                              description: |-
                                SecretRef names a Secret that has the value under the variable's name. It
                                is only for HTTP_PROXY and HTTPS_PROXY, which may hold a password.
                              properties:
                                name:
                                  description: Name is the Secret's name.
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            value:
                              description: 'Value is taken as it is: $(NAME) is not
                                expanded.'
                              maxLength: 8192
                              type: string
                          required:
                          - name
                          type: object
                        maxItems: 64
                        type: array
                        x-kubernetes-list-map-keys:
                        - name
                        x-kubernetes-list-type: map
                      labels:
                        additionalProperties:
                          type: string
                        description: Labels are added to the pods.
                        maxProperties: 64
                        type: object
                      priorityClassName:
                        description: PriorityClassName names a PriorityClass that
                          the installer has listed.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      serviceAccountName:
                        description: |-
                          ServiceAccountName names a ServiceAccount that the installer has listed.
                          Its API token is not mounted.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    type: object
                  resources:
                    description: Resources replace a worker's default requests and
                      limits.
                    properties:
                      limits:
                        description: Limits are the most that it may use.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                      requests:
                        description: Requests are what the container is sure to get.
                        properties:
                          cpu:
                            description: CPU is in cores.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          ephemeral-storage:
                            description: EphemeralStorage is in bytes. Only logs use
                              it.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                          memory:
                            description: Memory is in bytes.
                            maxLength: 64
                            pattern: ^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a quantity such as 500m or 1Gi, with
                                at most two digits in an exponent
                              rule: type(self) == int || !self.matches('[eE][-+]?[0-9]{3}')
                                && isQuantity(self)
                        type: object
                    type: object
                  schedule:
                    description: |-
                      Schedule replaces the daily slices with scrubs that read everything. It is
                      five cron fields in UTC, such as "0 3 * * 0", or "@every" and a duration.
                    maxLength: 200
                    type: string
                  suspend:
                    description: |-
                      Suspend stops scheduled scrubs, and with them garbage collection unless
                      collect.suspend is false.
                    type: boolean
                  workers:
                    description: Workers is the number of pods that share a Job's
                      keys. The default is 1.
                    format: int32
                    maximum: 256
                    minimum: 1
                    type: integer
                type: object
              sources:
                description: Sources are what encoder Jobs copy into the pool.
                items:
                  description: Source is a bucket or prefix that is copied into the
                    pool, and never changed.
                  properties:
                    allowDeletions:
                      description: |-
                        AllowDeletions lets a mirror delete up to so many copies in a run, even if
                        they are more than half.
                      format: int64
                      minimum: 0
                      type: integer
                    backend:
                      description: Backend is the name of one of spec.backends.
                      maxLength: 63
                      type: string
                    bucket:
                      description: |-
                        Bucket is the bucket to copy from: 3 to 63 letters, digits, dots, hyphens
                        and underscores.
                      pattern: ^[A-Za-z0-9][-_.A-Za-z0-9]{1,61}[A-Za-z0-9]$
                      type: string
                    interval:
                      description: |-
                        Interval is the time from the end of one copy to the next. Without it the
                        source is copied when it is added or changed, and on request.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration of at least 1s, such as 15m
                        rule: duration(self) >= duration('1s')
                    mirror:
                      description: |-
                        Mirror deletes this source's copies of the objects that it no longer has,
                        unless a client has changed them. A run that would delete more than half of
                        them stops, and changes nothing.
                      type: boolean
                    name:
                      description: Name identifies the source in the status and in
                        its encoder Jobs.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    opaqueETags:
                      description: |-
                        OpaqueETags is for a server whose ETags look like MD5s and are not. An
                        object that does not match its ETag is then copied if two downloads agree.
                      type: boolean
                    prefix:
                      description: Prefix selects the keys to copy.
                      maxLength: 1024
                      type: string
                    preserve:
                      description: |-
                        Preserve gives each copy its original's time and ETag, so that lifecycle
                        rules count the original's age.
                      type: boolean
                    skipArchived:
                      description: SkipArchived counts objects that need a restore
                        as skipped, not as failed.
                      type: boolean
                    skipForbidden:
                      description: |-
                        SkipForbidden counts objects that the keys may list but not read as
                        skipped, not as failed.
                      type: boolean
                    targetBucket:
                      description: |-
                        TargetBucket is the pool's bucket to copy into: 3 to 63 lower-case
                        letters, digits, dots and hyphens. The default is the source's bucket.
                      pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                      type: string
                    targetPrefix:
                      description: TargetPrefix is put before each copied key, which
                        keeps its own prefix.
                      maxLength: 1024
                      type: string
                    workers:
                      description: Workers overrides encode.workers for this source.
                      format: int32
                      maximum: 256
                      minimum: 1
                      type: integer
                  required:
                  - backend
                  - bucket
                  - name
                  type: object
                maxItems: 128
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              spares:
                description: Spares take over from members that stay lost for repair.replaceAfter.
                items:
                  description: Location is a bucket, or a prefix in one, for a member
                    or a spare.
                  properties:
                    backend:
                      description: Backend is the name of one of spec.backends.
                      maxLength: 63
                      type: string
                    bucket:
                      description: |-
                        Bucket is an S3 bucket name: 3 to 63 lower-case letters, digits, dots and
                        hyphens. It is created if it is missing.
                      pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                      type: string
                    prefix:
                      description: |-
                        Prefix is a directory in the bucket: letters, digits, dots, hyphens and
                        underscores between single slashes, with no dot first in a part.
                      maxLength: 100
                      pattern: ^([-_A-Za-z0-9][-_.A-Za-z0-9]*(/|$))*$
                      type: string
                  required:
                  - backend
                  - bucket
                  type: object
                maxItems: 128
                type: array
                x-kubernetes-list-type: atomic
            required:
            - backends
            - code
            - groups
            type: object
            x-kubernetes-validations:
            - fieldPath: .groups
              messageExpression: '''a group has r+delta-1 = %d members, and the one
                short group at least delta = %d''.format([self.code.r + self.code.delta
                - 1, self.code.delta])'
              rule: self.groups.all(g, size(g.members) >= self.code.delta && size(g.members)
                <= self.code.r + self.code.delta - 1)
            - fieldPath: .groups
              messageExpression: '''only one group may have fewer than r+delta-1 =
                %d members''.format([self.code.r + self.code.delta - 1])'
              rule: size(self.groups.filter(g, size(g.members) < self.code.r + self.code.delta
                - 1)) <= 1
            - fieldPath: .groups
              message: a pool has at most 512 members
              rule: self.groups.map(g, size(g.members)).sum() <= 512
            - fieldPath: .spares
              message: every spare's backend must be listed in spec.backends
              rule: '!has(self.spares) || self.spares.all(s, self.backends.exists(b,
                b.name == s.backend))'
            - fieldPath: .sources
              message: every source's backend must be listed in spec.backends
              rule: '!has(self.sources) || self.sources.all(s, self.backends.exists(b,
                b.name == s.backend))'
          status:
            default:
              observedGeneration: -1
            description: LRCPoolStatus is what the operator last saw.
            properties:
              code:
                description: Code is the resolved code that new data gets.
                properties:
                  construction:
                    description: Construction is TamoBarg, A or B.
                    type: string
                  d:
                    description: 'D is the distance: any d-1 losses are survived.'
                    format: int32
                    type: integer
                  distanceOptimal:
                    description: DistanceOptimal says that no code with these group
                      sizes has a larger d.
                    type: boolean
                  family:
                    description: Family is the good polynomial's family.
                    type: string
                  fatalBackends:
                    description: FatalBackends are the backends whose loss alone would
                      lose data.
                    items:
                      type: string
                    type: array
                    x-kubernetes-list-type: atomic
                  k:
                    description: K is the number of data members.
                    format: int32
                    type: integer
                  "n":
                    description: N is the number of members.
                    format: int32
                    type: integer
                  overhead:
                    description: Overhead is the bytes stored for each byte, such
                      as "2.00".
                    type: string
                  q:
                    description: Q is the size of the field.
                    format: int32
                    type: integer
                  repairReads:
                    description: RepairReads is how many members are read to rebuild
                      one.
                    format: int32
                    type: integer
                  singletonOptimal:
                    description: SingletonOptimal says that d meets the Singleton-type
                      bound.
                    type: boolean
                  summary:
                    description: Summary is "[n,k,d]".
                    type: string
                  writeQuorum:
                    description: WriteQuorum is how many members hold a write when
                      it is acknowledged.
                    format: int32
                    type: integer
                required:
                - construction
                - d
                - distanceOptimal
                - family
                - k
                - "n"
                - overhead
                - q
                - repairReads
                - singletonOptimal
                - summary
                - writeQuorum
                type: object
              collectionHalted:
                description: |-
                  CollectionHalted says why the last collection would delete nothing. It stays
                  until one gets through.
                type: string
              conditions:
                description: Conditions are Ready, Reconciling, Stalled and Degraded.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              format:
                description: Format is the stored format that the members hold.
                format: int32
                type: integer
              formerMembers:
                description: FormerMembers are the buckets that have left the pool.
                items:
                  description: FormerMember is a bucket that has left the pool.
                  properties:
                    backend:
                      description: Backend is the name of one of spec.backends.
                      maxLength: 63
                      type: string
                    bucket:
                      description: |-
                        Bucket is an S3 bucket name: 3 to 63 lower-case letters, digits, dots and
                        hyphens. It is created if it is missing.
                      pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                      type: string
                    needed:
                      description: |-
                        Needed is true while the pool may have to read it. Otherwise the directory lrcpool/
                        beneath its prefix can be deleted. The bucket may hold other members.
                      type: boolean
                    prefix:
                      description: |-
                        Prefix is a directory in the bucket: letters, digits, dots, hyphens and
                        underscores between single slashes, with no dot first in a part.
                      maxLength: 100
                      pattern: ^([-_A-Za-z0-9][-_.A-Za-z0-9]*(/|$))*$
                      type: string
                  required:
                  - backend
                  - bucket
                  - needed
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              gateway:
                description: Gateway says how to reach the pool.
                properties:
                  endpoint:
                    description: Endpoint is the gateway's URL inside the cluster.
                    type: string
                  readyReplicas:
                    description: ReadyReplicas is the number of gateway pods that
                      serve.
                    format: int32
                    type: integer
                  secretName:
                    description: SecretName is the Secret with the read-write keys.
                    type: string
                required:
                - endpoint
                - readyReplicas
                - secretName
                type: object
              hasLifecycleRules:
                description: HasLifecycleRules is set while some bucket has them.
                  Collections are then daily by default.
                type: boolean
              healthyMembers:
                description: HealthyMembers is a count such as "13/14".
                type: string
              import:
                description: Import is set while a pool of an older format is being
                  imported.
                properties:
                  bytes:
                    description: Bytes is their size.
                    format: int64
                    type: integer
                  lastFailure:
                    description: LastFailure is why the last attempt failed.
                    type: string
                  objects:
                    description: Objects is the number of objects and uploads that
                      the stage has gone through.
                    format: int64
                    type: integer
                  stage:
                    description: Stage is Copying, Fencing, CatchingUp or Verifying.
                    type: string
                required:
                - bytes
                - objects
                - stage
                type: object
              incompleteObjects:
                description: |-
                  IncompleteObjects counts the objects, parts and packs of which some member
                  lacks its shard, or has a damaged one.
                format: int64
                type: integer
              keyRotation:
                description: |-
                  KeyRotation is set while the Secret of spec.encryption has a previousKey.
                  Once it is Done, that can be removed.
                enum:
                - Pending
                - Done
                type: string
              lastCollectionTime:
                description: LastCollectionTime is when a Job last got through a collection.
                format: date-time
                type: string
              lastScrubTime:
                description: LastScrubTime is when scrubs had last been through everything.
                format: date-time
                type: string
              lostObjectNames:
                description: LostObjectNames has the first few of them, as bucket/key
                  with backslash escapes.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              lostObjects:
                description: LostObjects counts the keys that cannot be decoded even
                  with every member up.
                format: int64
                type: integer
              members:
                description: Members are the members in force, in the order of their
                  positions.
                items:
                  description: MemberStatus is the state of one position of the code.
                  properties:
                    backend:
                      description: Backend is the name of one of spec.backends.
                      maxLength: 63
                      type: string
                    bucket:
                      description: |-
                        Bucket is an S3 bucket name: 3 to 63 lower-case letters, digits, dots and
                        hyphens. It is created if it is missing.
                      pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                      type: string
                    detail:
                      description: Detail is what the probe saw when the member entered
                        its state.
                      type: string
                    group:
                      description: Group is the member's local repair group.
                      type: string
                    leaving:
                      description: Leaving is set if only an earlier shape has the
                        member. It is needed until the reshape ends.
                      type: boolean
                    position:
                      description: Position is the member's number in the pool. A
                        reshape may leave gaps.
                      format: int32
                      type: integer
                    prefix:
                      description: |-
                        Prefix is a directory in the bucket: letters, digits, dots, hyphens and
                        underscores between single slashes, with no dot first in a part.
                      maxLength: 100
                      pattern: ^([-_A-Za-z0-9][-_.A-Za-z0-9]*(/|$))*$
                      type: string
                    since:
                      description: Since is when the member entered its state.
                      format: date-time
                      type: string
                    state:
                      description: |-
                        State is Healthy, Behind, Rebuilding, Wiped, BucketMissing,
                        CredentialsRefused, Unreachable, Foreign, ReadOnly, Unreadable or Lagging.
                      type: string
                  required:
                  - backend
                  - bucket
                  - group
                  - position
                  - since
                  - state
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              observedGeneration:
                description: ObservedGeneration is the generation that this status
                  describes.
                format: int64
                type: integer
              oldestVerificationTime:
                description: |-
                  OldestVerificationTime is when the copy that has waited longest for a scrub
                  was read. It is absent until all have been.
                format: date-time
                type: string
              poolID:
                description: |-
                  PoolID is the identity that the members hold. Once it is set, empty
                  buckets are refilled but never initialised.
                type: string
              reshape:
                description: Reshape is set while some data has an earlier shape.
                properties:
                  bytes:
                    description: Bytes is their size.
                    format: int64
                    type: integer
                  extraBytes:
                    description: ExtraBytes are in old copies that have yet to be
                      collected.
                    format: int64
                    type: integer
                  movedBytes:
                    description: MovedBytes have the new shape.
                    format: int64
                    type: integer
                  objects:
                    description: Objects is the number of objects, parts and packs
                      that have yet to move.
                    format: int64
                    type: integer
                  progress:
                    description: Progress is the share of the data that has the new
                      shape, such as "42%".
                    type: string
                  waiting:
                    description: Waiting says what it needs in order to go on.
                    type: string
                required:
                - bytes
                - extraBytes
                - movedBytes
                - objects
                - progress
                type: object
              spares:
                description: Spares are the spares not yet used.
                items:
                  description: Location is a bucket, or a prefix in one, for a member
                    or a spare.
                  properties:
                    backend:
                      description: Backend is the name of one of spec.backends.
                      maxLength: 63
                      type: string
                    bucket:
                      description: |-
                        Bucket is an S3 bucket name: 3 to 63 lower-case letters, digits, dots and
                        hyphens. It is created if it is missing.
                      pattern: ^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$
                      type: string
                    prefix:
                      description: |-
                        Prefix is a directory in the bucket: letters, digits, dots, hyphens and
                        underscores between single slashes, with no dot first in a part.
                      maxLength: 100
                      pattern: ^([-_A-Za-z0-9][-_.A-Za-z0-9]*(/|$))*$
                      type: string
                  required:
                  - backend
                  - bucket
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              tasks:
                description: Tasks has the latest Job of each kind and target.
                items:
                  description: TaskStatus is the latest Job of one kind for one target.
                    It outlives the Job.
                  properties:
                    attempts:
                      description: |-
                        Attempts counts the Jobs that have ended since the task last reached its
                        goal. Each doubles the wait before the next.
                      format: int32
                      type: integer
                    finishTime:
                      description: FinishTime is when the operator saw the Job end.
                      format: date-time
                      type: string
                    job:
                      description: Job is the Job's name.
                      type: string
                    kind:
                      description: Kind is Encode, Repair, CatchUp, Scrub, Collect
                        or Reshape.
                      type: string
                    lastFailure:
                      description: LastFailure is why the Job failed or, during a
                        retry, why the one before did.
                      type: string
                    progress:
                      description: Progress is that of a running Job, as of the last
                        probe.
                      properties:
                        bytes:
                          description: Bytes is the number of bytes moved.
                          format: int64
                          type: integer
                        done:
                          description: Done is the number of objects handled.
                          format: int64
                          type: integer
                        total:
                          description: Total is the number of objects to handle, or
                            0 while it is not known.
                          format: int64
                          type: integer
                      required:
                      - bytes
                      - done
                      - total
                      type: object
                    request:
                      description: Request is the value of the request annotation
                        that this Job answers.
                      type: string
                    result:
                      description: Result sums the reports of a finished Job's workers.
                      properties:
                        bytesCollected:
                          description: BytesCollected is the number of bytes of garbage
                            freed.
                          format: int64
                          type: integer
                        bytesReadInGroup:
                          description: BytesReadInGroup counts shard bytes read in
                            the repaired member's group.
                          format: int64
                          type: integer
                        bytesReadOutsideGroup:
                          description: BytesReadOutsideGroup counts shard bytes read
                            in other groups.
                          format: int64
                          type: integer
                        bytesWritten:
                          description: BytesWritten is the number of bytes copied
                            or rebuilt.
                          format: int64
                          type: integer
                        failed:
                          description: Failed is the number of objects that could
                            not be.
                          format: int64
                          type: integer
                        halted:
                          description: Halted says why a collection would delete nothing.
                          type: string
                        missed:
                          description: Missed is the number of keys of which a scrub
                            could not read some copy.
                          format: int64
                          type: integer
                        objects:
                          description: Objects is the number of objects copied, repaired
                            or moved.
                          format: int64
                          type: integer
                        skipped:
                          description: Skipped is the number of objects that a source's
                            settings passed over.
                          format: int64
                          type: integer
                        warnings:
                          description: Warnings say that a source was empty, or what
                            its copy left behind.
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                      required:
                      - bytesReadInGroup
                      - bytesReadOutsideGroup
                      - bytesWritten
                      - failed
                      - objects
                      type: object
                    revision:
                      description: Revision is a digest of the Job's settings and
                        keys.
                      type: string
                    run:
                      description: Run numbers the task's Jobs from 1.
                      format: int64
                      type: integer
                    slice:
                      description: Slice says that a scrub reads only its share of
                        scrub.cycle.
                      type: boolean
                    startTime:
                      description: StartTime is when the Job was created.
                      format: date-time
                      type: string
                    state:
                      description: State is Running, Succeeded or Failed.
                      type: string
                    target:
                      description: Target is the source or the group, and empty for
                        the whole pool.
                      type: string
                    waiting:
                      description: Waiting is why a running Job's pods do not start.
                      type: string
                  required:
                  - job
                  - kind
                  - run
                  - startTime
                  - state
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              tolerance:
                description: Tolerance is how many more losses the weakest data is
                  sure to survive.
                format: int32
                type: integer
              usage:
                description: Usage is what the pool holds.
                properties:
                  bytes:
                    description: Bytes is the size of those objects.
                    format: int64
                    type: integer
                  garbageBytes:
                    description: GarbageBytes is the part of them that no version
                      uses.
                    format: int64
                    type: integer
                  noncurrent:
                    description: Noncurrent is the number of older versions that buckets
                      keep.
                    format: int64
                    type: integer
                  noncurrentBytes:
                    description: NoncurrentBytes is the size of those versions.
                    format: int64
                    type: integer
                  objects:
                    description: Objects is the number of objects that clients see.
                    format: int64
                    type: integer
                  storedBytes:
                    description: StoredBytes are on the members when all are complete.
                    format: int64
                    type: integer
                  time:
                    description: Time is that of the pool's last change.
                    format: date-time
                    type: string
                required:
                - bytes
                - garbageBytes
                - objects
                - storedBytes
                type: object
              warnings:
                description: Warnings are risks and failures that do not make the
                  pool unready.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: 'metadata.name must be at most 55 lower-case letters, digits and
            hyphens, and start with a letter: it names the gateway''s Service'
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,53}[a-z0-9])?$')
        - fieldPath: .spec.format
          message: the pool has a later format, and there is no way back; leave it
            out, or give status.format
          rule: '!has(self.spec.format) || !has(oldSelf.status) || !has(oldSelf.status.format)
            || self.spec.format >= oldSelf.status.format || (has(oldSelf.spec.format)
            && self.spec.format == oldSelf.spec.format)'
    served: true
    storage: true
    subresources:
      status: {}
