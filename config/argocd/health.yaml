# A patch for Argo CD's ConfigMap argocd-cm. See docs/operate/watch.md.
data:
  resource.customizations.health.lrcpool.io_LRCPool: |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "the operator has not yet seen this spec"}
    end
    local ready, stalled, reconciling, degraded = {}, {}, {}, {}
    for _, condition in ipairs(status.conditions or {}) do
      if condition.type == "Ready" then ready = condition end
      if condition.type == "Stalled" then stalled = condition end
      if condition.type == "Reconciling" then reconciling = condition end
      if condition.type == "Degraded" then degraded = condition end
    end
    if stalled.status == "True" or ready.reason == "Unavailable" or ready.reason == "ReadOnly" then
      return {status = "Degraded", message = ready.message}
    end
    if degraded.reason == "ObjectsLost" then
      return {status = "Degraded", message = degraded.message}
    end
    if ready.status ~= "True" or reconciling.status == "True" then
      return {status = "Progressing", message = ready.message}
    end
    -- A pool that serves without some members must not fail the sync that replaces them.
    if degraded.status == "True" then
      return {status = "Healthy", message = degraded.message}
    end
    return {status = "Healthy", message = ready.message}
