export { InvalidConfig } from "../internal/config/InvalidConfig.ts"
export * as ConfigFile from "./ConfigFile.ts"
export * as SettingsSchema from "./SettingsSchema.ts"
