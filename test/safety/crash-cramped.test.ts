import { describe } from "vitest";
import { useTemporaryStateFolder } from "../support/system-area-device.js";
import { CRAMPED, itSurvivesPowerLoss } from "./crash-simulation.js";

useTemporaryStateFolder();

describe("a blob that is short of space", () => itSurvivesPowerLoss(CRAMPED));
