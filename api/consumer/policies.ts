import { Policy, Presets } from "@seawall/core"

export class Search extends Policy.Service<Search>()("search", { ...Presets.production, timeout: "1 second" }) {}
