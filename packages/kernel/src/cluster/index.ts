export * as Cluster from "./Cluster.ts"
export { ClusterStartFailed } from "./ClusterErrors.ts"
