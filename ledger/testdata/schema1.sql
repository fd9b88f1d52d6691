-- Rows that a ledger wrote under 0001_accounts.sql, whose SHA-256 is
-- ca4dbf572c5718994fa88431fd0a78ae3175f4b53b54a34ec7004973c7afe7ec
INSERT INTO orgs SELECT ('(acme,Acme,"2026-03-10 12:30:00+00")'::orgs).*;
INSERT INTO tenants SELECT ('(shop,acme,"",free,"{""free_units"": ""30""}",Europe/Paris,month,2026-01-31,"2026-03-10 12:30:00+00")'::tenants).*;
INSERT INTO access_keys SELECT (E'(shop,key_01a29737ad2c7bb0bf9b65f95e686d58,"","\\\\xee7ec08842b1dfa9fb4d872846ef6b8ecbec8142999eb637949312c8ee52df0b",ture,,,{https://*.example.com},f,{},,f,t,"2026-03-10 12:30:00+00")'::access_keys).*;
INSERT INTO tokens SELECT (E'(token_01a29737ad8d71f9b4bf428b923d0284,shop,"","\\\\xdd6848250f07a7f935282381f10b316dc78996c83af9e440d36a10e3fc45a506",ture,,,{read},,f,"2026-03-10 12:30:00+00")'::tokens).*;
INSERT INTO quotas SELECT ('(shop,gpu_seconds,gpu_seconds,rolling_30d,10.000000,0.800000)'::quotas).*;
INSERT INTO budgets SELECT ('(shop,ci,ci,cpu_seconds,weekly,4.000000,throttle,"",6.000000,minute,0,t)'::budgets).*;
INSERT INTO usage SELECT ('(shop,"2026-03-10 12:00:00+00","",quota:gpu_seconds,gpu_seconds,key_01a29737ad2c7bb0bf9b65f95e686d58,2.500000,0.000000,0)'::usage).*;
INSERT INTO usage SELECT ('(shop,"2026-03-10 12:00:00+00",api,units,cost,key_01a29737ad2c7bb0bf9b65f95e686d58,30.000000,7.000000,5.000000)'::usage).*;
INSERT INTO denials SELECT ('(shop,"2026-03-10 12:00:00+00",api,units,1.000000)'::denials).*;
INSERT INTO counters SELECT (E'("\\\\x53350cfb31cf4e6fb5d07a9e82679f11024b7cf672c25937e84bfd57fb5217e6",238,"\\\\x713a6170693a756e6974733a636f73743a6379636c653a313737323233333230303a74656e616e743a73686f703a",1,"2026-05-04 22:00:00+00",37.000000)'::counters).*;
INSERT INTO counters SELECT (E'("\\\\x8739946f1080a346ac5c68ccf3a11bbadc7bf35673fbfb45caee93e480fd7926",238,"\\\\x723a3a71756f74612533416770755f7365636f6e64733a6770755f7365636f6e64733a32353932303030733a74656e616e743a73686f703a",2,"2026-04-10 00:00:00+00",2.500000)'::counters).*;
