export * as Cluster from "./Cluster.ts"
export { ClusterStartFailed } from "./internal/errors.ts"
