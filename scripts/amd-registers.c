/* Builds a compute pipeline from each SPIR-V file, and prints the driver's statistics for it. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <vulkan/vulkan.h>

#define CHECK(call) if ((call) != VK_SUCCESS) { fprintf(stderr, "failed: %s\n", #call); exit(1); }
#define TYPE(name) .sType = VK_STRUCTURE_TYPE_##name

int main(int count, char **paths) {
    VkInstance instance;
    VkApplicationInfo application = {TYPE(APPLICATION_INFO), .apiVersion = VK_API_VERSION_1_2};
    CHECK(vkCreateInstance(&(VkInstanceCreateInfo){TYPE(INSTANCE_CREATE_INFO), .pApplicationInfo = &application}, NULL, &instance));
    VkPhysicalDevice chip;
    CHECK(vkEnumeratePhysicalDevices(instance, &(uint32_t){1}, &chip));

    VkDevice device;
    VkPhysicalDevicePipelineExecutablePropertiesFeaturesKHR feature = {
        TYPE(PHYSICAL_DEVICE_PIPELINE_EXECUTABLE_PROPERTIES_FEATURES_KHR), .pipelineExecutableInfo = VK_TRUE};
    VkDeviceQueueCreateInfo queue = {TYPE(DEVICE_QUEUE_CREATE_INFO), .queueCount = 1, .pQueuePriorities = &(float){1}};
    const char *extension = VK_KHR_PIPELINE_EXECUTABLE_PROPERTIES_EXTENSION_NAME;
    VkDeviceCreateInfo device_info = {TYPE(DEVICE_CREATE_INFO), .pNext = &feature, .queueCreateInfoCount = 1,
        .pQueueCreateInfos = &queue, .enabledExtensionCount = 1, .ppEnabledExtensionNames = &extension};
    CHECK(vkCreateDevice(chip, &device_info, NULL, &device));
    PFN_vkGetPipelineExecutableStatisticsKHR get_statistics =
        (PFN_vkGetPipelineExecutableStatisticsKHR)vkGetDeviceProcAddr(device, "vkGetPipelineExecutableStatisticsKHR");

    /* The layout of shaders/common/bindings.wgsl. */
    VkDescriptorSetLayoutBinding bindings[10];
    for (uint32_t i = 0; i < 10; i++) {
        VkDescriptorType type = i % 9 ? VK_DESCRIPTOR_TYPE_STORAGE_BUFFER : VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER;
        bindings[i] = (VkDescriptorSetLayoutBinding){i, type, 1, VK_SHADER_STAGE_COMPUTE_BIT, NULL};
    }
    VkDescriptorSetLayout set;
    VkDescriptorSetLayoutCreateInfo set_info = {TYPE(DESCRIPTOR_SET_LAYOUT_CREATE_INFO), .bindingCount = 10, .pBindings = bindings};
    CHECK(vkCreateDescriptorSetLayout(device, &set_info, NULL, &set));
    VkPipelineLayout layout;
    VkPipelineLayoutCreateInfo layout_info = {TYPE(PIPELINE_LAYOUT_CREATE_INFO), .setLayoutCount = 1, .pSetLayouts = &set};
    CHECK(vkCreatePipelineLayout(device, &layout_info, NULL, &layout));

    for (int at = 1; at < count; at++) {
        static uint32_t code[1 << 18];
        FILE *file = fopen(paths[at], "rb");
        if (!file) return perror(paths[at]), 1;
        VkShaderModuleCreateInfo module_info = {TYPE(SHADER_MODULE_CREATE_INFO), .codeSize = fread(code, 1, sizeof code, file), .pCode = code};
        fclose(file);
        VkComputePipelineCreateInfo info = {TYPE(COMPUTE_PIPELINE_CREATE_INFO), .flags = VK_PIPELINE_CREATE_CAPTURE_STATISTICS_BIT_KHR,
            .stage = {TYPE(PIPELINE_SHADER_STAGE_CREATE_INFO), .stage = VK_SHADER_STAGE_COMPUTE_BIT, .pName = "main"}, .layout = layout};
        CHECK(vkCreateShaderModule(device, &module_info, NULL, &info.stage.module));
        VkPipelineExecutableInfoKHR executable = {TYPE(PIPELINE_EXECUTABLE_INFO_KHR)};
        CHECK(vkCreateComputePipelines(device, VK_NULL_HANDLE, 1, &info, NULL, &executable.pipeline));

        VkPipelineExecutableStatisticKHR statistics[64];
        uint32_t found = 64;
        for (uint32_t i = 0; i < found; i++) statistics[i] = (VkPipelineExecutableStatisticKHR){TYPE(PIPELINE_EXECUTABLE_STATISTIC_KHR)};
        CHECK(get_statistics(device, &executable, &found, statistics));
        printf("%s", strrchr(paths[at], '/') + 1);
        for (uint32_t i = 0; i < found; i++) {
            const char *name = statistics[i].name;
            if ((strstr(name, "GPRs") && !strstr(name, "Pre")) || strstr(name, "Scratch") || strstr(name, "Subgroups"))
                printf(", %s %llu", name, (unsigned long long)statistics[i].value.u64);
        }
        puts("");
    }
}
