export { deadline, timeout } from "../stack/settings.ts" // MOVED
