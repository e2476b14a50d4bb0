/** The error of the layers in `Cluster`. */
import * as Schema from "effect/Schema"

/** A process could not join its cluster. */
export class ClusterStartFailed extends Schema.TaggedError<ClusterStartFailed>("seawall/ClusterStartFailed")(
  "ClusterStartFailed",
  {
    /** `listen`: its port could not be opened. `database`: the cluster's tables could not be reached or created. */
    reason: Schema.Literals(["listen", "database"]),
    message: Schema.String
  }
) {}
