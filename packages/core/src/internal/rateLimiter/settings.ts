export type { KeyedSettings as KeyedRateSettings, Settings as RateSettings } from "../../RateLimiter.ts" // MOVED
export { keyedRateFields, rateLimiter, rateRule } from "../stack/settings.ts" // MOVED
export { type Strategy, strategyOf } from "./algorithms.ts" // MOVED
